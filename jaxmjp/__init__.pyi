# The public names. `__init__.py` reads this file, and imports each when it is first used.
from . import models, plots
from ._core.errors import ImpossibleDataError, InputError, SamplingError, SamplingWarning
from ._core.status import Status
from .approximation.mean_field import mean_field
from .initialisation import check_feasible
from .initialisation.mean_field_fit import fit_mean_field
from .io.problem_file import load_problem
from .io.sbml import load_sbml
from .io.table import read_table
from .likelihood import (
    Likelihood,
    log_likelihood,
    maximum_a_posteriori,
    maximum_likelihood,
    prepare_likelihood,
    state_probabilities,
)
from .model.covariate import Covariate
from .model.move import Move
from .model.network import Model
from .model.reaction import Reaction
from .paths.density import path_log_density
from .paths.path import Path
from .paths.simulation import simulate
from .problem.definition import Problem
from .problem.groups import Groups
from .problem.observations.blocks import EventObservations, IncidenceObservations, StateObservations
from .problem.parameters import Pooled
from .pure.plan import FitPlan
from .pure.result import FitResult, FitStatus
from .results.approximate import approximate_posterior
from .results.posterior import Posterior
from .results.posterior_file import load_posterior
from .run.batch import Posteriors, sample_many
from .run.driver import extend, sample, warm_up
from .run.evidence import compare, log_evidence
from .samplers.paper import CompensatingTimes, IntegratedRates, PathGibbs, PoissonCounts, RaoTeh
from .samplers.paper.schemes import (
    AbstractScheme,
    Bridges,
    GammaDeviations,
    Partition,
    TruncatedNormalDeviations,
    Window,
)
from .samplers.particles import ParticleSampler
from .samplers.summed import SummedSampler
from .samplers.tube.blocks import BlockSampler
from .samplers.tube.sampler import TubeSampler
from .synthetic.data import simulate_data

__version__: str
__all__ = [
    "AbstractScheme",
    "BlockSampler",
    "Bridges",
    "CompensatingTimes",
    "Covariate",
    "EventObservations",
    "FitPlan",
    "FitResult",
    "FitStatus",
    "GammaDeviations",
    "Groups",
    "ImpossibleDataError",
    "IncidenceObservations",
    "InputError",
    "IntegratedRates",
    "Likelihood",
    "Model",
    "Move",
    "ParticleSampler",
    "Partition",
    "Path",
    "PathGibbs",
    "PoissonCounts",
    "Pooled",
    "Posterior",
    "Posteriors",
    "Problem",
    "RaoTeh",
    "Reaction",
    "SamplingError",
    "SamplingWarning",
    "StateObservations",
    "Status",
    "SummedSampler",
    "TruncatedNormalDeviations",
    "TubeSampler",
    "Window",
    "approximate_posterior",
    "check_feasible",
    "compare",
    "extend",
    "fit_mean_field",
    "load_posterior",
    "load_problem",
    "load_sbml",
    "log_evidence",
    "log_likelihood",
    "maximum_a_posteriori",
    "maximum_likelihood",
    "mean_field",
    "models",
    "path_log_density",
    "plots",
    "prepare_likelihood",
    "read_table",
    "sample",
    "sample_many",
    "simulate",
    "simulate_data",
    "state_probabilities",
    "warm_up",
]
