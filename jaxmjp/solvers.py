"""diffrax, on demand: it is slow to import, and most runs solve no differential equation."""

from typing import Any

import jax


def load_diffrax() -> Any:
    # The first call may come within a trace, which must not capture the constants of the import.
    with jax.ensure_compile_time_eval():
        import diffrax
    return diffrax
