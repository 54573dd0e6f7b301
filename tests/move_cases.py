"""Problems with scheduled moves, each written once for jaxmjp and once for an oracle that shares no code.

The oracle is a product of SciPy's matrix exponentials, explicit matrices of jumps, and diagonals of data.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import jaxmjp as mjp


class Jump(NamedTuple):
    time: float
    change: dict[str, int]
    law: Callable  # of the state and the parameters: the chance of each count


class Look(NamedTuple):
    time: float
    weight: Callable  # of the state and the parameters
    change: dict[str, int] | None = None  # of a seen event
    resets: str | None = None


def number(time, source, destination, wanted, capacity=np.inf, also=()):
    def law(x, p):
        return {int(min(wanted, x[source] if source else np.inf, capacity - x.get(destination, 0))): 1.0}

    change = {name: step for name, step in ((source, -1), (destination, 1)) if name}
    return Jump(time, change | dict.fromkeys(also, 1), law)


def share(time, source, destination, chance, also=()):
    def law(x, p):
        return dict(enumerate(binomial(x[source], p[chance] if isinstance(chance, str) else chance)))

    return number(time, source, destination, 0, also=also)._replace(law=law)


@functools.cache
def binomial(size, chance):
    return stats.binom.pmf(np.arange(size + 1), size, chance)


def exactly(time, resets=None, **counts):
    return Look(time, lambda x, p: np.all([x[name] == n for name, n in counts.items()], axis=0), None, resets)


@dataclasses.dataclass
class Chain:
    """Mass that passes `most` is lost. `seen` are the reactions that cannot fire unseen."""

    most: dict[str, int]
    reactions: dict[str, tuple[dict[str, int], Callable]]
    initial: dict[str, int] | np.ndarray  # counts, or the chance of each state
    jumps: list[Jump]
    looks: list[Look] = dataclasses.field(default_factory=list)
    seen: tuple[str, ...] = ()
    start: float = 0.0

    def __post_init__(self):
        self.states = np.array(list(itertools.product(*(range(n + 1) for n in self.most.values()))))
        self.x, self.size = dict(zip(self.most, self.states.T, strict=True)), len(self.states)

    def matrix(self, sources, ends, weights):
        inside = ((ends >= 0) & (ends <= list(self.most.values()))).all(axis=1)
        columns = np.ravel_multi_index(ends[inside].T, [n + 1 for n in self.most.values()])
        return sparse.csr_array((weights[inside], (sources[inside], columns)), (self.size, self.size))

    def step(self, change):
        return np.array([change.get(name, 0) for name in self.most])

    def shift(self, change, weights):
        return self.matrix(
            np.arange(self.size), self.states + self.step(change), np.ones(self.size) * weights
        )

    def operator(self, item, p):
        if isinstance(item, Jump):
            laws = (item.law(dict(zip(self.most, state, strict=True)), p) for state in self.states.tolist())
            rows = [(i, k, chance) for i, law in enumerate(laws) for k, chance in law.items()]
            sources, counts, chances = map(np.array, zip(*rows, strict=True))
            return self.matrix(
                sources, self.states[sources] + counts[:, None] * self.step(item.change), chances
            )
        ends = self.states * [name != item.resets for name in self.most] + self.step(item.change or {})
        return self.matrix(np.arange(self.size), ends, np.ones(self.size) * item.weight(self.x, p))

    def passes(self, p, time):
        """The weight of each state at `time` with the data so far, and the chance of the later data."""
        generator = sum(
            self.shift(change, rate(self.x, p) * (name not in self.seen)) - self.shift({}, rate(self.x, p))
            for name, (change, rate) in self.reactions.items()
        )
        items = sorted([*self.jumps, *self.looks], key=lambda item: item.time)  # jumps first, at one time
        last = max([time, *(look.time for look in self.looks)])
        earlier, now = self.initial, self.start
        if isinstance(earlier, dict):
            earlier = np.all([self.x[name] == earlier.get(name, 0) for name in self.most], axis=0) * 1.0
        for item in (item for item in items if self.start <= item.time <= time):
            earlier = expm_multiply(generator.T * (item.time - now), earlier) @ self.operator(item, p)
            now = item.time
        earlier, later, now = expm_multiply(generator.T * (time - now), earlier), np.ones(self.size), last
        for item in (item for item in items[::-1] if time < item.time <= last):
            later = self.operator(item, p) @ expm_multiply(generator * (now - item.time), later)
            now = item.time
        return earlier, expm_multiply(generator * (now - time), later)

    def log_likelihood(self, p):
        return np.log(np.dot(*self.passes(p, self.start)))

    def law(self, p, time, name):
        weights = np.multiply(*self.passes(p, time))
        return np.bincount(self.x[name], weights) / weights.sum()


class Case(NamedTuple):
    problem: mjp.Problem
    chain: Chain
    point: dict[str, float]


BIRTH_DEATH = "birth: 0 -> X @ 1.5\ndeath: X -> 0 @ mu * X"
SIR = "infection: S + I -> 2 I @ b * S * I\nremoval: I -> 0 @ 0.6 * I"
FLOCK = {"birth": ({"X": 1}, lambda x, p: 1.5), "death": ({"X": -1}, lambda x, p: p["mu"] * x["X"])}
OUTBREAK = {
    "infection": ({"S": -1, "I": 1, "C": 1}, lambda x, p: p["b"] * x["S"] * x["I"]),
    "removal": ({"I": -1}, lambda x, p: 0.6 * x["I"]),
}
PRIORS = {"mu": "Gamma(4, 10)", "b": "Gamma(6, 50)", "p": "Beta(3, 3)"}
POINT = {"mu": 0.4, "b": 0.12, "p": 0.45}


def _case(text, moves, initial, observations, chain, options=None, **rest):
    model = mjp.Model.parse(text, moves=moves, **(options or {}))
    priors = {name: PRIORS[name] for name in model.parameter_names}
    problem = mjp.Problem(model, initial=initial, parameters=priors, observations=observations, **rest)
    return Case(problem, chain, {name: POINT[name] for name in priors})


def noisy_flock():
    """A share with an unknown chance, arrivals, and a number that the flock may not have."""
    moves = {
        "cull": mjp.Move("X", None, [0.7, 2.5], share="p"),
        "buy": mjp.Move(None, "X", [1.5, 9.0], number=[6, 3]),
        "sell": mjp.Move("X", None, [2.0], number=9),
    }
    jumps = [share(0.7, "X", None, "p"), share(2.5, "X", None, "p"), number(1.5, None, "X", 6)]
    jumps += [number(9.0, None, "X", 3), number(2.0, "X", None, 9)]
    seen = {0.5: 10, 1.0: 6, 2.0: 1, 3.0: 2}
    looks = [Look(t, lambda x, p, y=y: stats.poisson.pmf(y, x["X"] + 0.5)) for t, y in seen.items()]
    data = mjp.StateObservations(list(seen), {"y": list(seen.values())}, {"y": "Poisson(X + 0.5)"})
    return _case(BIRTH_DEATH, moves, {"X": 12}, data, Chain({"X": 45}, FLOCK, {"X": 12}, jumps, looks))


def counted_flock():
    """Exact counts, with moves at the start, between rows, and at rows, where one empties the flock."""
    moves = {
        "buy": mjp.Move(None, "X", [0.0, 2.0, 3.5], number=[4, 5, 6]),
        "cull": mjp.Move("X", None, [0.6, 2.0], share=[0.3, 0.5]),
        "sell": mjp.Move("X", None, [3.0, 4.0], number=[5, 2]),
    }
    jumps = [number(t, None, "X", n) for t, n in ((0.0, 4), (2.0, 5), (3.5, 6))]
    jumps += [share(0.6, "X", None, 0.3), share(2.0, "X", None, 0.5)]
    jumps += [number(3.0, "X", None, 5), number(4.0, "X", None, 2)]
    seen = {0.0: 12, 1.0: 7, 2.0: 5, 3.0: 0, 4.0: 4}
    chain = Chain({"X": 40}, FLOCK, {"X": 8}, jumps, [exactly(t, X=y) for t, y in seen.items()])
    return _case(
        BIRTH_DEATH, moves, {"X": 8}, mjp.StateObservations(list(seen), {"X": list(seen.values())}), chain
    )


def counted_cases():
    """Moves within the stretches of exact incidence, which feels none of them."""
    moves = {
        "vaccination": mjp.Move("S", "V", [0.5, 2.0], share="p"),
        "case": mjp.Move(None, "I", 1.5, number=2),
    }
    jumps = [share(0.5, "S", None, "p"), share(2.0, "S", None, "p"), number(1.5, None, "I", 2)]
    looks = [exactly(t, "C", C=y) for t, y in ((1, 3), (2, 1), (3, 1))]
    chain = Chain({"S": 10, "I": 14, "C": 4}, OUTBREAK, {"S": 10, "I": 2}, jumps, looks)
    data = mjp.IncidenceObservations([1, 2, 3], {"infection": [3, 1, 1]})
    return _case(SIR, moves, {"S": 10, "I": 2, "V": 0}, data, chain, {"species": ["S", "I", "V"]})


def counted_culls():
    """The counts of a share are data: at its own time, and later."""
    moves = {"cull": mjp.Move("X", None, [0.0, 1.0, 1.5], share="p")}
    jumps = [share(t, "X", None, "p", also="C") for t in (0.0, 1.0, 1.5)]
    looks = [exactly(t, "C", C=y) for t, y in ((0, 11), (1, 4), (2, 3))]
    data = mjp.IncidenceObservations([0, 1, 2], {"cull": [11, 4, 3]})
    return _case(
        BIRTH_DEATH, moves, {"X": 20}, data, Chain({"X": 36, "C": 11}, FLOCK, {"X": 20}, jumps, looks)
    )


def seen_removals():
    """An event is seen at the time of the move that makes it possible."""
    moves = {"case": mjp.Move(None, "I", 2.0, number=1), "cull": mjp.Move("I", None, 1.0, share=1.0)}
    jumps = [number(2.0, None, "I", 1), share(1.0, "I", None, 1.0)]
    looks = [
        *(Look(t, lambda x, p: 0.6 * x["I"], {"I": -1}) for t in (0.4, 0.8, 2.0)),
        Look(2.5, lambda x, p: 1.0),
    ]
    chain = Chain({"S": 6, "I": 9}, OUTBREAK, {"S": 6, "I": 2}, jumps, looks, ("removal",))
    return _case(
        SIR, moves, {"S": 6, "I": 2}, mjp.EventObservations([0.4, 0.8, 2.0], "removal"), chain, end=2.5
    )


def trade():
    """Between labels, in the order of the rows, and into a farm that may be full."""
    text = "birth[farm]: 0 -> X[farm] @ 1.0\ndeath[farm]: X[farm] -> 0 @ mu * X[farm]"
    by = {"i": ["b", "a", "a", "a"], "j": ["a", "b", "b", "b"]}
    moves = {
        "trade[i in farm, j in farm]": mjp.Move("X[i]", "X[j]", [1, 1, 0.4, 0.4], number=[3, 4, 1, 2], by=by)
    }
    reactions = {
        f"{kind} {name}": ({name: step}, rate)
        for name in "AB"
        for kind, step, rate in (
            ("birth", 1, lambda x, p, name=name: 1.0 * (x[name] < 6)),
            ("death", -1, lambda x, p, name=name: p["mu"] * x[name]),
        )
    }
    jumps = [number(1, "B", "A", 3, 6), number(1, "A", "B", 4, 6), number(0.4, "A", "B", 3, 6)]
    chain = Chain(
        {"A": 6, "B": 6}, reactions, {"A": 5, "B": 4}, jumps, [exactly(1, A=2, B=6), exactly(2, A=3, B=4)]
    )
    data = mjp.StateObservations([1, 2], {"X[a]": [2, 3], "X[b]": [6, 4]})
    options = {"indices": {"farm": ["a", "b"]}, "capacity": {"X": 6}}
    return _case(text, moves, {"X": {"a": 5, "b": 4}}, data, chain, options)


def stages():
    """A share leaves each stage, and arrivals enter the first."""
    moves = {"cull": mjp.Move("X", None, 1.0, share="p"), "buy": mjp.Move(None, "X", 1.5, number=2)}
    reactions = {
        "on": ({"A": -1, "B": 1}, lambda x, p: 2 * p["mu"] * x["A"]),
        "off": ({"B": -1}, lambda x, p: 2 * p["mu"] * x["B"]),
    }
    jumps = [share(1.0, "A", None, "p"), share(1.0, "B", None, "p"), number(1.5, None, "A", 2)]
    looks = [Look(t, lambda x, p, y=y: x["A"] + x["B"] == y) for t, y in ((1.0, 3), (3.0, 2))]
    chain = Chain({"A": 9, "B": 9}, reactions, {"A": 7}, jumps, looks)
    data = mjp.StateObservations([1, 3], {"X": [3, 2]})
    return _case("death: X -> 0 @ mu * X", moves, {"X": 7}, data, chain, {"stages": {"X": 2}})


def farms():
    """Eight, which are listed. Their shares differ, and some begin after the first move."""
    table = {"id": np.arange(8), "effort": np.linspace(0.3, 1, 8), "entry": np.arange(8) % 2 * 1.0}
    moves = {
        "cull": mjp.Move("X", None, [0.5, 2.0], share="p * effort"),
        "buy": mjp.Move(None, "X", 1.0, number=4),
    }
    model = mjp.Model.parse("death: X -> @ mu * X", moves=moves)
    counts = [4, 3, 2, 4, 1, 2, 0, 3]
    data = mjp.StateObservations(np.full(8, 2.0), {"X": counts}, group=table["id"])
    given = {"initial": {"X": 3}, "parameters": {"mu": "Gamma(4, 10)", "p": "Beta(3, 3)"}, "start": "entry"}

    def log_likelihood(point):
        total = 0.0
        for effort, entry, count in zip(table["effort"], table["entry"], counts, strict=True):
            jumps = [
                *(share(t, "X", None, point["p"] * effort) for t in (0.5, 2.0)),
                number(1.0, None, "X", 4),
            ]
            chain = Chain(
                {"X": 7}, {"death": FLOCK["death"]}, {"X": 3}, jumps, [exactly(2.0, X=count)], (), entry
            )
            total += chain.log_likelihood(point)
        return total

    return mjp.Problem(model, **given, observations=data, groups=mjp.Groups(table, "id")), log_likelihood


BUILDERS = (noisy_flock, counted_flock, counted_cases, counted_culls, seen_removals, trade, stages)
MOVE_CASES = {build.__name__: functools.cache(build) for build in BUILDERS}
