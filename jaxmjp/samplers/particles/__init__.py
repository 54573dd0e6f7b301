"""Particle marginal Metropolis-Hastings on exact simulation."""

from .cost import particle_cost
from .sampler import ParticleSampler

__all__ = ["ParticleSampler", "particle_cost"]
