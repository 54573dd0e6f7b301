"""The samplers of Perez and Kypraios: a path given the rates, then the rates given the path."""

from .algorithms import CompensatingTimes, IntegratedRates, PoissonCounts
from .rao_teh import RaoTeh
from .sampler import PathGibbs

__all__ = ["CompensatingTimes", "IntegratedRates", "PathGibbs", "PoissonCounts", "RaoTeh"]
