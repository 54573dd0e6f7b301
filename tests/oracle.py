"""Exact answers from the forward equation, in NumPy and SciPy. It shares no code with jaxmjp.

A user's function takes `(t, x, p)`: `x[name]` is a column of states, `p[name]` a row of parameter values,
and the result broadcasts to (state, point). Incidence is an ordinary coordinate that a `Row` resets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import logsumexp


@dataclass
class Network:
    """`reactions` maps a name to (changes, rate). Mass that passes `limits` is lost, so set them wide."""

    limits: dict[str, int]
    reactions: dict[str, tuple[dict[str, int], Callable]]
    time_varying: bool = False


@dataclass
class Row:
    """An observation of the state with likelihood `weight(t, x, p)`; then the coordinates `reset` go to 0."""

    time: float
    weight: Callable = lambda t, x, p: 1.0
    reset: tuple[str, ...] = ()


@dataclass
class Event:
    """A seen firing. `mark(t, x, p)` is the density of its mark, given the state before it."""

    time: float
    reaction: str
    mark: Callable = lambda t, x, p: 1.0


@dataclass
class Subject:
    """One path and its data. It starts at `p["start"]`, or at 0, and ends with its last `Row` or `Event`.

    `initial` has a count, or a pair (counts, pmf(counts, p)), for each coordinate that is not 0.
    `reporting` has the chance of seeing a firing, a function of (t, x, p), for each reaction with events.
    """

    network: Network
    initial: dict
    data: list
    reporting: dict[str, Callable] = field(default_factory=dict)

    def __post_init__(self):
        self.names = list(self.network.limits)
        self.states = _reachable(self)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.x = {name: np.array(self.states, float)[:, [i]] for i, name in enumerate(self.names)}
        self.moves = {name: self._map(_shift(self, name)) for name in self.network.reactions}

    def log_likelihood(self, p):
        """log p(data | p), for numbers or for equally long arrays of them."""
        result = self._forward(_as_rows(p), ())[0]
        return result if any(np.ndim(value) for value in p.values()) else float(result[0])

    def smooth(self, p, times):
        """The log-likelihood (point), and the law of the state given the data (time, state, point)."""
        p = _as_rows(p)
        log_likelihood, steps, filtered = self._forward(p, times)
        future, laws = np.ones_like(filtered[0]), {}
        for i in reversed(range(len(steps))):
            if isinstance(steps[i], _Query):
                laws[steps[i].time] = _normalized(filtered[i] * future)[0]
            if len(laws) == len(set(times)):
                break
            matrix, weight = self._operator(steps[i], p)
            # Rescaling over the states that are possible keeps the solver's absolute error harmless.
            future = _normalized(weight * (matrix.T @ (future * (filtered[i] > 0))))[0]
            future = self._flow(future, steps[i - 1].time, steps[i].time, p, backward=True)
        return log_likelihood, np.array([laws[time] for time in times])

    def _forward(self, p, times):
        rank = {Event: 0, _Query: 1, Row: 2}
        steps = sorted([*self.data, *map(_Query, times)], key=lambda step: (step.time, rank[type(step)]))
        law = np.ones((len(self.states), len(p["start"])))
        for name in self.names:
            entry = self.initial.get(name, 0)
            if isinstance(entry, tuple):
                law = law * np.isin(self.x[name], entry[0]) * entry[1](self.x[name], p)
            else:
                law = law * (self.x[name] == entry)
        now, total, filtered = -np.inf, 0.0, []
        for step in steps:
            matrix, weight = self._operator(step, p)
            law, log_mass = _normalized(matrix @ (weight * self._flow(law, now, step.time, p)))
            now, total = step.time, total + log_mass
            filtered.append(law)
        return total, steps, filtered

    def _operator(self, step, p):
        t, x = step.time, self.x
        if isinstance(step, Event):
            rate = self.network.reactions[step.reaction][1](t, x, p)
            return self.moves[step.reaction], rate * self.reporting[step.reaction](t, x, p) * step.mark(
                t, x, p
            )
        return self._map(_reset(self, step.reset)), step.weight(t, x, p)

    def _rates(self, t, p):
        """The rate of leaving each state, and of each reaction firing unseen."""
        zero = np.zeros((len(self.states), len(p["start"])))
        rates = {name: rate(t, self.x, p) + zero for name, (_, rate) in self.network.reactions.items()}
        seen = {name: chance(t, self.x, p) for name, chance in self.reporting.items()}
        return sum(rates.values()), {name: rate * (1 - seen.get(name, 0)) for name, rate in rates.items()}

    def _flow(self, vector, t0, t1, p, backward=False):
        """Carry a law from t0 to t1 with nothing seen, or a likelihood back. Time begins at the start."""
        t0, t1 = np.maximum(t0, p["start"]), np.maximum(t1, p["start"])
        if (t0 == t1).all():
            return vector
        constant = None if self.network.time_varying else self._rates(t0, p)
        if constant and vector.shape[1] == 1:
            generator = sum(self.moves[r].toarray() * rate.T for r, rate in constant[1].items())
            transition = expm((generator - np.diag(constant[0][:, 0])) * (t1 - t0)[0])
            return np.maximum((transition.T if backward else transition) @ vector, 0)
        moves = {name: move.T.tocsr() if backward else move for name, move in self.moves.items()}

        def slope(s, flat):
            v = flat.reshape(vector.shape)
            leaving, unseen = constant or self._rates(
                t1 - s * (t1 - t0) if backward else t0 + s * (t1 - t0), p
            )
            arriving = sum(a * (moves[r] @ v) if backward else moves[r] @ (a * v) for r, a in unseen.items())
            return ((arriving - leaving * v) * (t1 - t0)).ravel()

        rtol, atol = (1e-11, 1e-16) if vector.shape[1] == 1 else (1e-5, 1e-10)
        solution = solve_ivp(slope, (0, 1), vector.ravel(), "DOP853", t_eval=[1], rtol=rtol, atol=atol)
        assert solution.success, solution.message
        return np.maximum(solution.y.reshape(vector.shape), 0)

    def _map(self, function):
        pairs = [(self.index[to], i) for i, s in enumerate(self.states) if (to := function(s)) in self.index]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(self.states),) * 2)


class _Query(Row):
    pass


def _as_rows(p):
    p = {"start": 0.0, **p}
    return dict(
        zip(p, np.broadcast_arrays(*(np.atleast_1d(np.asarray(v, float)) for v in p.values())), strict=True)
    )


def _normalized(vector):
    mass = vector.sum(axis=0)
    with np.errstate(divide="ignore"):
        return vector / np.where(mass > 0, mass, 1), np.log(mass)


def _shift(subject, reaction):
    changes = subject.network.reactions[reaction][0]
    return lambda state: tuple(n + changes.get(name, 0) for name, n in zip(subject.names, state, strict=True))


def _reset(subject, names):
    return lambda state: tuple(
        0 if name in names else n for name, n in zip(subject.names, state, strict=True)
    )


def _reachable(subject):
    entries = [subject.initial.get(name, 0) for name in subject.names]
    options = np.meshgrid(*(entry[0] if isinstance(entry, tuple) else [entry] for entry in entries))
    frontier = set(zip(*(option.ravel().tolist() for option in options), strict=True))
    maps = [_shift(subject, name) for name in subject.network.reactions]
    maps += [_reset(subject, names) for names in {row.reset for row in subject.data if isinstance(row, Row)}]
    limits, found = subject.network.limits.values(), set()
    while frontier:
        found |= frontier
        reached = {move(state) for state in frontier for move in maps} - found
        frontier = {s for s in reached if all(0 <= n <= most for n, most in zip(s, limits, strict=True))}
    return sorted(found)


def axis(prior, points=25, reach=4.8):
    """Values and weights that integrate against a frozen SciPy prior: the trapezoid rule in normal scores."""
    scores = np.linspace(-reach, reach, points)
    return prior.ppf(stats.norm.cdf(scores)), stats.norm.pdf(scores)


def flat_axis_before(latest, furthest, points=31):
    """The same for a flat prior on the times before `latest`, of which those within `furthest` matter."""
    gaps = furthest * np.exp(np.linspace(-14, 0, points))
    return latest - gaps, gaps


class Answer:
    """The posterior on the product of `axes`, for subjects that share the parameters.

    `derive(p)` adds parameters that are functions of those on the grid. `laws[subject][name]` is the
    marginal pmf of a coordinate, with axes (time, count).
    """

    def __init__(self, subjects, axes, times=(), derive=lambda p: {}):
        values = np.meshgrid(*(v for v, _ in axes.values()), indexing="ij")
        prior = np.prod(np.meshgrid(*(w for _, w in axes.values()), indexing="ij"), axis=0)
        self.points = {name: value.ravel() for name, value in zip(axes, values, strict=True)}
        self.points |= {name: value + np.zeros(np.size(prior)) for name, value in derive(self.points).items()}
        smoothed = [subject.smooth(self.points, times) for subject in subjects]
        log_weights = np.log(np.ravel(prior)) + sum(log_likelihood for log_likelihood, _ in smoothed)
        self.weights = np.exp(log_weights - logsumexp(log_weights))
        _check_grid(self.weights.reshape(np.shape(prior)), list(axes))
        self.mean = {name: self.weights @ value for name, value in self.points.items()}
        self.sd = {name: np.sqrt(self.central_moment(name, 2)) for name in self.points}
        self.laws = [
            {
                name: np.array([np.bincount(x[:, 0].astype(int), law @ self.weights) for law in laws])
                for name, x in subject.x.items()
            }
            for subject, (_, laws) in zip(subjects, smoothed, strict=True)
        ]

    def central_moment(self, name, order):
        return self.weights @ (self.points[name] - self.mean[name]) ** order


def _check_grid(weights, names):
    for i, name in enumerate(names):
        marginal = np.moveaxis(weights, i, 0).reshape(weights.shape[i], -1).sum(axis=1)
        assert marginal[0] + marginal[-1] < 2e-4, f"the grid of {name} is too narrow"
        assert abs(marginal[::2].sum() - 0.5) < 0.05, f"the grid of {name} is too coarse"
