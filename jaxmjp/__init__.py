"""Exact Bayesian inference for population Markov jump processes.

Write a `Model`, join it to data and priors in a `Problem` (or read one with `load_problem`), and `sample` its
`Posterior`. Switch float64 on first. The examples in these docstrings assume:

    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro.distributions as dist

    import jaxmjp as mjp

    jax.config.update("jax_enable_x64", True)
"""

from typing import Any

import lazy_loader

from ._core.version import __version__ as __version__

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._core.jax_internals import outside_traces

    with outside_traces():  # a trace under way must not capture the constants of an import
        return globals().setdefault(name, _load(name))
