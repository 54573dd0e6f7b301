import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmjp._core.rolling import Rolled
from jaxmjp._core.tables import fold, rows, total

OPERATIONS = {
    "plus": lambda x, y: x + y,
    "times": lambda x, y: x * y,
    "over": lambda x, y: x / (1 + y**2),
    "choice": lambda x, y: jnp.where(x > y, x, 0.5),
    "custom": lambda x, y: jax.nn.softplus(x) - y,
    "vector": lambda x, y: jnp.array([x, y, 1.0]).max(),
}
LEAVES = st.tuples(
    st.sampled_from(["state", "weight", "number", "time"]), st.integers(0, 2), st.integers(0, 4)
)
TREES = st.recursive(
    LEAVES,
    lambda parts: (
        st.tuples(st.sampled_from(list(OPERATIONS)), parts, parts) | st.tuples(st.just("sum"), parts)
    ),
    max_leaves=5,
)


def value(tree, label, t, state, weights):
    kind, *parts = tree
    if kind == "sum":  # of a length that differs between labels
        return sum(value(parts[0], label + k, t, state, weights) for k in range(3 + label % 3))
    if kind in OPERATIONS:
        return OPERATIONS[kind](*(value(part, label, t, state, weights) for part in parts))
    place = (parts[0] * label + parts[1]) % 5
    return {"state": state[place], "weight": weights[place], "number": 0.25 * place, "time": t}[kind]


@settings(max_examples=12)
@given(st.lists(TREES, min_size=1, max_size=2), st.permutations(range(4)), st.sampled_from([(), (3,)]))
def test_rolled_code_gives_the_values_and_slopes_of_plain_code(trees, labels, lanes):
    random = np.random.default_rng(0)
    state, weights = random.normal(size=(5, *lanes)), random.normal(size=5)

    def formulas(weights, t, state):
        return [value(tree, label, t, state, weights) for label in labels for tree in trees]

    def plain(weights, state):
        def one(state):
            return jnp.array(formulas(list(weights), 0.3, list(state)), float)

        return jax.vmap(one, 1, 1)(state) if lanes else one(state)

    def rolled(weights, state):
        return Rolled(functools.partial(formulas, list(weights)), None, 5).given(0.3)(state)

    found, expected = (jax.jit(lambda *x, f=f: jax.jvp(f, x, x))(weights, state) for f in (rolled, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def mixing(contacts, state):
    towns = range(len(state))
    return [state[i] * sum(contacts[i][j] * state[j] / (j + 2.0) for j in towns if j != i) for i in towns]


def test_the_code_does_not_grow_with_the_labels():
    def operations(size):
        contacts = np.arange(size * size, dtype=float).reshape(size, size).tolist()
        traced = jax.make_jaxpr(lambda state: Rolled(functools.partial(mixing, contacts), size)(state))
        return len(traced(np.ones((size, 16))).eqns)

    assert operations(30) <= operations(6) < 40


def test_what_is_given_ahead_is_worked_out_ahead():
    def function(t, state):
        return {"rates": [jnp.sin(t) * x for x in state], "none": [], "first": state[0]}

    def in_a_loop(t, state):
        ahead = Rolled(function, None, 3).given(t)
        return jax.lax.scan(lambda state, _: (ahead(state)["rates"], ahead(state)), state, length=2)[1]

    (loop,) = (e for e in jax.make_jaxpr(in_a_loop)(1.0, jnp.ones(3)).eqns if e.primitive.name == "scan")
    assert "sin" not in str(loop)
    found = in_a_loop(1.0, jnp.arange(1.0, 4))
    np.testing.assert_allclose(found["rates"][1], np.sin(1) ** 2 * np.arange(1, 4))
    assert found["none"].shape == (2, 0) and found["first"][0] == 1


def test_functions_that_differ_only_inside_a_call_stay_apart():
    calls = [jax.jit(lambda x, k=k: x * k) for k in (2.0, 3.0)]
    found = Rolled(lambda state: [call(x) for call, x in zip(calls, state, strict=True)], 2)(jnp.ones(2))
    np.testing.assert_array_equal(found, [2, 3])


@given(st.lists(st.integers(0, 7), min_size=1, max_size=6), st.integers(1, 3), st.integers(1, 3))
def test_rows_are_those_of_the_index(index, copies, repeats):
    table, index = np.arange(16.0).reshape(8, 2), np.repeat(np.tile(index, copies), repeats)
    np.testing.assert_array_equal(rows(table, index), table[index])


@pytest.mark.parametrize("count", [0, 3, 43])
def test_folds_go_through_the_rows_in_order(count):
    table = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(total(jnp.asarray(table)), table.sum(axis=0))
    last = fold(lambda _, row: row, jnp.zeros(2), table)
    np.testing.assert_array_equal(last, table[-1] if count else 0)
