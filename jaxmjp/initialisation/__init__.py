"""A first state for the samplers: parameters and a path that have positive density and suit the data."""

from .search import check_feasible, find_landscape, find_start, rough_start, starting_position

__all__ = ["check_feasible", "find_landscape", "find_start", "rough_start", "starting_position"]
