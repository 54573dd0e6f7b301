"""What a move is written out to, and what is refused."""

import jax
import numpy as np
import pytest

import jaxmjp as mjp
from jaxmjp import Move
from jaxmjp.problem.description import describe, differences, rebuild

KEY = jax.random.key(0)
AGES = "onset[age]: S[age] -> I[age] @ b * S[age]\nremoval[age]: I[age] -> 0 @ I[age]"
INDICES = {"age": ["child", "adult"]}


def ages(moves, **options):
    return mjp.Model.parse(AGES, indices=INDICES, moves=moves, **options)


def flock(move, parameters=None, data=None, **options):
    model = mjp.Model.parse("death: X -> @ mu * X", moves={"cull": move})
    data = data or mjp.StateObservations([1, 2], {"X": [12, 7]})
    parameters = {"mu": "LogNormal(0, 1)"} | (parameters or {})
    return mjp.Problem(model, initial={"X": 20}, parameters=parameters, observations=data, **options)


def entries(model):
    times, reactions, numbers, shares = model.schedule.columns
    amounts = np.where(np.isinf(numbers), shares, numbers)
    return [(t, model.reaction_names[r], x) for t, r, x in zip(times, reactions, amounts, strict=True)]


def test_rows_go_by_time_then_by_move_then_by_row_and_equal_rows_add_up():
    doses = Move("S[age]", "V[age]", [2, 1, 1, 1], number=[4, 5, 6, 7], by={"age": ["child", "adult"] * 2})
    model = ages({"seed": Move(None, "I[child]", [2, 1], number=1), "dose": doses}, species=["V"])
    assert entries(model) == [
        (1, "seed", 1),
        (1, "dose[adult]", 12),
        (1, "dose[child]", 6),
        (2, "seed", 1),
        (2, "dose[child]", 4),
    ]
    assert model.structure.members("dose") == ("dose[child]", "dose[adult]")
    assert model.species[:2] == ("V[child]", "V[adult]") and list(model.scheduled) == [4, 5, 6]


def test_a_row_holds_for_each_label_and_each_stage():
    model = ages({"cull": Move("I[age]", None, 3, share="p[age]")}, stages={"I": 2})
    names = [f"cull[{age}].stage{k}" for age in INDICES["age"] for k in (1, 2)]
    assert [name for _, name, _ in entries(model)] == names == list(model.structure.members("cull"))
    assert model.parameter_names == ("b", "p[adult]", "p[child]") and not model.time_varying


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"number": [3, -1]}, "from X: the number in row 2 is -1; give a whole number"),
        ({"number": 2.5}, "row 1 is 2.5"),
        ({"number": [1, np.nan]}, "row 2 is missing"),
        ({"number": np.inf}, "row 1 is inf"),
        ({"number": "n"}, "Only a share can read parameters"),
        ({"number": [1, 2, 3]}, r"2 time\(s\) and 3 number"),
        ({"share": [0.2, 30]}, "row 2 is 30; give one from 0 to 1"),
        ({"share": "1 + 1"}, "row 1 is 2"),
        ({"share": np.nan}, "row 1 is missing"),
        ({"share": "Beta(1, 1)"}, "name a parameter"),
        ({}, "either a number or a share"),
        ({"share": 0.1, "number": 1}, "either a number or a share"),
        ({"number": 1, "times": [1, np.nan]}, "Row 2 of the move times is missing"),
        ({"number": 1, "times": []}, "no times"),
        ({"number": 1, "by": {"age": ["child", None]}}, "a label of age in each"),
        ({"number": 1, "source": None}, "needs a source, a destination or both"),
        ({"share": 0.1, "source": None, "destination": "X"}, "a share needs a source"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(arguments, message):
    with pytest.raises(mjp.InputError, match=message):
        Move(**{"source": "X", "destination": None, "times": [1, 2]} | arguments)


def trade(**by):
    return Move("S[i]", "S[j]", [1], number=1, by=by)


@pytest.mark.parametrize(
    ("moves", "options", "message"),
    [
        ({"m": Move("S[age]", "W[age]", 1, number=1)}, {}, r"move m\[child\]: there is no species 'W'"),
        ({"m": Move("S[kid]", None, 1, number=1)}, {}, "'kid', which is no label of the index age"),
        ({"m": Move("S[age]", None, 1, number=1, by={"age": ["kid"]})}, {}, "move m: row 1 has 'kid'"),
        ({"m": Move("S", None, 1, number=1)}, {}, "S is no single species"),
        ({"m": trade(i=["child"], j=["adult"])}, {}, r"trade\[i in town, j in town\]"),
        ({"m[i in age, j in age]": trade(i=["child"], j=["child"])}, {}, "one species for source and dest"),
        ({"m[i in age, j in age if i < j]": trade(i=["adult"], j=["child"])}, {}, "row 1 fail the condition"),
        ({"m": Move("I[age]", None, 1, number=1)}, {"stages": {"I": 2}}, "has stages, and a number"),
        ({"m": Move("S[age]", "I[age]", 1, share=0.5)}, {"capacity": {"I": 9}}, "has a capacity"),
        ({"m": Move("S[age]", None, 1, share="1 / I")}, {}, "its share reads I"),
        ({"m": Move("S[age]", None, 1, share="exp(-t)")}, {}, "its share reads t"),
        ({"m": Move("S[age]", None, [1, 2, 1], share=0.5)}, {}, "rows 1 and 3 share a time"),
        ({"onset": Move("S[age]", None, 1, number=1)}, {}, "'onset' names two things"),
        ([Move("S[age]", None, 1, number=1)], {}, "as a dictionary by name"),
        (
            {"m": Move("S[age]", None, 1, number=1), "n": Move("S[age]", None, "2024-01-01", number=1)},
            {},
            "Some moves have dates",
        ),
    ],
)
def test_a_move_that_does_not_fit_the_model_is_refused(moves, options, message):
    with pytest.raises(mjp.InputError, match=message):
        ages(moves, **options)


@pytest.mark.parametrize(
    ("move", "options", "message"),
    [
        ({"times": -1}, {}, "'cull' at time -1 is before the start, time 0; set `start` earlier"),
        ({"times": "2024-01-01"}, {}, "moves has dates, but the data's times are numbers"),
        ({"times": -1}, {"start": "Uniform(-5, 0)"}, "could be before the unknown start"),
        ({"share": "p"}, {}, "'p', in the share of 'cull', is no species"),
        ({"share": "p"}, {"parameters": {"p": 30}}, "share of the move 'cull', p, is 30"),
        ({"share": "p"}, {"parameters": {"p": "Uniform(2, 3)"}}, "share of the move 'cull', p, is 2.5"),
        ({}, {"data": mjp.EventObservations([1.0], "cull")}, "count it as incidence"),
    ],
)
def test_a_move_that_does_not_fit_the_problem_is_refused(move, options, message):
    with pytest.raises(mjp.InputError, match=message):
        flock(Move("X", None, **{"times": 1, "share": 0.5} | move), **options)


def test_simulation_and_the_mean_field_refuse_the_same():
    early = mjp.Model.parse("death: X -> @ X", moves={"cull": Move("X", None, 1, share="p")})
    for run in (
        lambda *a, **k: mjp.simulate(*a, key=KEY, end=3, **k),
        lambda *a, **k: mjp.mean_field(*a, 3, **k),
    ):
        with pytest.raises(mjp.InputError, match="before the start"):
            run(early, {"p": 0.5}, {"X": 5}, start=2)
        with pytest.raises(mjp.InputError, match=r"'cull', p, is 1\.5"):
            run(early, {"p": 1.5}, {"X": 5})


@pytest.mark.parametrize("sampler", [mjp.TubeSampler(), mjp.BlockSampler(), mjp.PathGibbs()])
def test_a_sampler_that_cannot_take_moves_says_so(sampler):
    with pytest.raises(mjp.InputError, match=f"{type(sampler).__name__} cannot take scheduled moves"):
        mjp.sample(flock(Move("X", None, 1, number=2)), key=KEY, sampler=sampler)


def test_dates_go_on_the_clock_and_the_description_keeps_every_entry():
    data = mjp.StateObservations(["2024-01-03", "2024-01-05"], {"X": [12, 7]})
    move = Move("X", None, ["2024-01-09", "2024-01-02"], share="p")
    problem = flock(move, {"p": "Beta(2, 2)"}, data, start="2024-01-01")
    assert entries(problem.model) == [(1, "cull", 1), (8, "cull", 1)]
    description = describe(problem)
    assert entries(rebuild(description).model) == entries(problem.model)
    other = flock(
        Move("X", None, ["2024-01-08", "2024-01-02"], share="p"),
        {"p": "Beta(2, 2)"},
        data,
        start="2024-01-01",
    )
    assert differences(description, describe(other)) == ["moves"]
