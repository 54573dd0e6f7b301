"""The likelihood with the path summed out, its maxima, and the probabilities of states."""

from .estimates import Estimate, maximum_a_posteriori, maximum_likelihood
from .prepared import Likelihood, log_likelihood, prepare_likelihood
from .probabilities import state_probabilities

__all__ = [
    "Estimate",
    "Likelihood",
    "log_likelihood",
    "maximum_a_posteriori",
    "maximum_likelihood",
    "prepare_likelihood",
    "state_probabilities",
]
