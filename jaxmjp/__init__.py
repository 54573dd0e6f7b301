"""Exact Bayesian inference for population Markov jump processes."""

from .errors import ImpossibleDataError, InputError, SamplingError, SamplingWarning
from .model.covariate import Covariate
from .model.network import Model
from .model.reaction import Reaction
from .observations.blocks import EventObservations, IncidenceObservations, StateObservations
from .parameters import Pooled
from .paths.path import Path
from .problem import Problem
