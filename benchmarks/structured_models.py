"""Outbreaks with ages and places, simulated at known rates."""

import jax
import numpy as np

import jaxmjp as mjp

WEEKS = 20
TOWN_SIZE, TOWN_WEEKS = 2000, 7 * np.arange(1, 13)
TOWN_RATES = {"beta": 0.45, "gamma": 0.25, "mixing": 0.05}
TOWN_PRIORS = {"beta": "LogNormal(-1, 0.5)", "gamma": "LogNormal(-1.5, 0.5)", "mixing": "LogNormal(-3, 1)"}


def with_simulated_data(design: mjp.Problem, truth: dict) -> mjp.Problem:
    return mjp.simulate_data(design, truth, key=jax.random.key(1))[0]


def weekly_ages(ages: int = 8, people: int = 100_000) -> mjp.Problem:
    """SEIR with a transmission rate for each week, of which 30% of the onsets are reported by age."""
    model = mjp.Model.parse(
        """
        infection[a in age]: S[a] -> E[a] @ beta * S[a] * sum(contacts[a, b] * I[b] / size[b] for b in age)
        onset[a in age]:     E[a] -> I[a] @ 0.4 * E[a]
        removal[a in age]:   I[a] -> R[a] @ 0.25 * I[a]
        """,
        indices={"age": ages, "week": WEEKS},
        covariates={"beta": mjp.Covariate(7 * np.arange(WEEKS), "level[week]")},
    )
    sizes = np.round(people * np.linspace(1.3, 0.7, ages) / ages)
    activity, gaps = np.linspace(1.3, 0.6, ages), np.abs(np.subtract.outer(range(ages), range(ages)))
    contacts = np.outer(activity, activity) * (0.3 + 0.5**gaps) * sizes
    contacts /= np.linalg.eigvals(contacts).real.max()
    times, labels = np.repeat(7 * np.arange(1, WEEKS + 1), ages), np.tile(np.arange(1, ages + 1), WEEKS)
    design = mjp.Problem(
        model,
        initial={"S[a in age]": "size[a] - 10", "E": 5, "I": 5, "R": 0},
        parameters={
            "level[week]": "LogRandomWalk(-0.8, 0.5, step)",
            "step": "LogNormal(-2, 0.5)",
            "reported": "Beta(6, 14)",
            "size[age]": sizes,
            "contacts[age, age]": contacts,
        },
        observations=mjp.IncidenceObservations(
            times, {"cases": 0 * times}, {"cases": "Binomial(onset[age], reported)"}, by={"age": labels}
        ),
    )
    levels = np.interp(np.arange(WEEKS), [0, 4, 7, 11, 15, 19], [0.5, 0.48, 0.27, 0.3, 0.5, 0.52])
    return with_simulated_data(design, {"level": levels, "step": 0.15, "reported": 0.3})


def towns_design(count: int) -> mjp.Problem:
    """SIR in towns that all infect each other a little, with every infection counted week by week."""
    model = mjp.Model.parse(
        f"""
        infection[i in town]: S[i] -> I[i] @ {_force(count, "S[i]", "I[i]", "I")}
        removal[i in town]:   I[i] -> R[i] @ gamma * I[i]
        """,
        indices={"town": count},
    )
    times, labels = np.repeat(TOWN_WEEKS, count), np.tile(np.arange(1, count + 1), len(TOWN_WEEKS))
    seeds = np.where(np.arange(count) % 5 == 0, 10, 0)
    return mjp.Problem(
        model,
        initial={"S[town]": TOWN_SIZE - seeds, "I[town]": seeds, "R": 0},
        parameters=TOWN_PRIORS,
        observations=mjp.IncidenceObservations(
            times, {"cases": 0 * times}, {"cases": "infection[town]"}, by={"town": labels}
        ),
    )


def towns(count: int) -> mjp.Problem:
    return with_simulated_data(towns_design(count), TOWN_RATES)


def written_out(problem: mjp.Problem) -> mjp.Problem:
    """The twin of `towns`, with no index."""
    labels = range(1, len(problem.model.reactions) // 2 + 1)
    everyone = f"({' + '.join(f'I{i}' for i in labels)})"
    lines = [
        f"infection{i}: S{i} -> I{i} @ {_force(len(labels), f'S{i}', f'I{i}', everyone)}" for i in labels
    ]
    lines += [f"removal{i}: I{i} -> R{i} @ gamma * I{i}" for i in labels]
    names = [name.replace("[", "").rstrip("]") for name in problem.model.species]
    counts = np.diff(
        problem.target.records.values[0, : len(TOWN_WEEKS)], axis=0, prepend=0
    )  # of running totals
    return mjp.Problem(
        mjp.Model.parse("\n".join(lines), species=names),
        initial=dict(zip(names, map(int, problem.target.initial), strict=True)),
        parameters=TOWN_PRIORS,
        observations=mjp.IncidenceObservations(
            TOWN_WEEKS,
            {f"c{i}": counts[:, i - 1] for i in labels},
            {f"c{i}": f"infection{i}" for i in labels},
        ),
    )


def _force(count: int, susceptible: str, own: str, everyone: str) -> str:
    return (
        f"beta * {susceptible} * ({own} + mixing * ({everyone} - {own}) / {max(count - 1, 1)}) / {TOWN_SIZE}"
    )
