"""Exact Bayesian inference for population Markov jump processes."""

from . import plots
from .auxiliary import AbstractScheme, Bridges, GammaDeviations, Partition, TruncatedNormalDeviations, Window
from .errors import ImpossibleDataError, InputError, SamplingError, SamplingWarning
from .io.posterior_file import load_posterior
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
from .mean_field import fit_mean_field, mean_field
from .model import library as models
from .model.covariate import Covariate
from .model.network import Model
from .model.reaction import Reaction
from .observations.blocks import EventObservations, IncidenceObservations, StateObservations
from .parameters import Pooled
from .paths.density import path_log_density
from .paths.path import Path
from .paths.simulation import simulate
from .problem import Problem
from .run.batch import Posteriors, sample_many
from .run.driver import extend, sample, warm_up
from .run.posterior import Posterior
from .run.start import check_feasible
from .samplers.base import Status
from .samplers.paper import CompensatingTimes, IntegratedRates, PathGibbs, PoissonCounts, RaoTeh
from .samplers.particles import ParticleSampler
from .samplers.tube.blocks import BlockSampler
from .samplers.tube.sampler import TubeSampler
from .synthetic import simulate_data

__all__ = [
    "AbstractScheme",
    "BlockSampler",
    "Bridges",
    "CompensatingTimes",
    "Covariate",
    "EventObservations",
    "GammaDeviations",
    "ImpossibleDataError",
    "IncidenceObservations",
    "InputError",
    "IntegratedRates",
    "Likelihood",
    "Model",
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
    "TruncatedNormalDeviations",
    "TubeSampler",
    "Window",
    "check_feasible",
    "extend",
    "fit_mean_field",
    "load_posterior",
    "load_problem",
    "load_sbml",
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
