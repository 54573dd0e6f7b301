"""What a person waits for: from starting Python to an ESS of 400, with no compilation cache.

python benchmarks/cold_start.py [PROBLEM.toml ...]
"""

import json
import sys
import time
from pathlib import Path

import jax
from measuring import in_own_process, report, timed_fit

import jaxmjp as mjp

EXAMPLES = Path(__file__).parents[1] / "examples"

if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    jax.config.update("jax_enable_x64", True)
    problem = mjp.load_problem(sys.argv[2])
    first, finished = timed_fit(problem, draws=300, target_ess=400), time.time()
    second = timed_fit(problem, seed=1, draws=300, target_ess=400)
    figures = {"finished": finished, "ESS": first["ESS"], "compile s": first["compile s"]}
    print(json.dumps(figures | {"second fit s": second["total s"], "second compile s": second["compile s"]}))
elif __name__ == "__main__":
    for file in sys.argv[1:] or [EXAMPLES / "eyam.toml", EXAMPLES / "abakaliki.toml"]:
        began = time.time()
        figures = in_own_process(__file__, "--one", file)
        report(Path(file).stem, {"cold s": figures.pop("finished") - began, **figures})
