"""The mean field: the ODE that a large population follows, and its fit to the data."""

from .fit import MeanField, fit_mean_field
from .ode import mean_field

__all__ = ["MeanField", "fit_mean_field", "mean_field"]
