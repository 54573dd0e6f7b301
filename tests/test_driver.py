"""`sample`, its checkpoints and `extend`."""

import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import CASES

import jaxmjp as mjp
from jaxmjp.run import executor
from jaxmjp.run.executor import Executor

pytestmark = pytest.mark.filterwarnings("ignore::jaxmjp.SamplingWarning")
HERE = Path(__file__).parent


def queue(counts=(4, 6, 3), prior="Gamma(6, 10)"):
    return mjp.Problem(
        mjp.models.immigration_death(),
        initial={"X": 5},
        parameters={"lam": 3.0, "mu": prior},
        observations=mjp.StateObservations([1.0, 2.0, 3.0], {"X": counts}),
    )


def run(problem=None, seed=0, **options):
    return mjp.sample(
        problem or queue(),
        key=jax.random.key(seed),
        progress=False,
        **{"draws": 200, "paths": 200, **options},
    )


@functools.cache
def reference():
    return run()


def assert_same(first, second):
    np.testing.assert_array_equal(first.positions, second.positions)
    np.testing.assert_array_equal(first.path_draws, second.path_draws)
    np.testing.assert_array_equal(first.states([0.5, 2.5])["X"], second.states([0.5, 2.5])["X"])


def test_the_key_decides_the_draws():
    assert reference().draws["mu"].shape == (4, 200)
    assert reference().seconds["warmup"] > 0 and reference().seconds["sampling"] > 0
    assert "Chosen because" in reference().sampler
    assert_same(run(), reference())
    assert not np.array_equal(run(seed=1).positions, reference().positions)
    assert not np.array_equal(reference().positions[0], reference().positions[1])


def test_new_data_and_priors_of_the_same_shape_compile_nothing(caplog):
    reference().summary()
    before = executor._compile.cache_info().misses
    with jax.log_compiles():
        run(queue((5, 4, 7), "Gamma(5, 9)"), seed=2).summary()
    assert executor._compile.cache_info().misses == before
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_paths_are_kept_for_a_subset_of_draws():
    posterior = run(paths=30)
    np.testing.assert_array_equal(posterior.path_draws, np.arange(6, 200, 7))
    np.testing.assert_array_equal(posterior.states([1.5])["X"], reference().states([1.5])["X"][:, 6::7])


def test_a_long_extension_thins_its_paths_to_bound_memory(monkeypatch):
    monkeypatch.setattr("jaxmjp.run.fit._paths_that_fit", lambda path: 20)
    posterior = mjp.extend(run(draws=20), draws=180, progress=False)
    assert 20 <= len(posterior.path_draws) <= 50
    expected = reference().states([1.5])["X"][:, posterior.path_draws]
    np.testing.assert_array_equal(posterior.states([1.5])["X"], expected)


def test_unmixed_chains_are_warned_of():
    with pytest.warns(mjp.SamplingWarning, match="effective draws"):
        run(draws=10)


def test_extending_gives_the_draws_of_a_longer_run(tmp_path):
    assert_same(mjp.extend(run(draws=70), draws=130, progress=False), reference())
    run(draws=70).save(tmp_path / "short.npz")
    assert_same(
        mjp.extend(mjp.load_posterior(tmp_path / "short.npz"), draws=130, progress=False), reference()
    )


def test_a_run_goes_on_to_its_target_ess():
    posterior = run(draws=50, target_ess=900)
    assert posterior.summary()["ess"].min() >= 900
    assert 225 <= posterior.positions.shape[1] < 3000


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch, tmp_path):
    expected, original = reference(), Executor.run

    def interrupted(self, jobs):
        if (tmp_path / "run").exists():
            raise KeyboardInterrupt
        return original(self, jobs)

    with monkeypatch.context() as patch, pytest.warns(mjp.SamplingWarning, match="Interrupted"):
        patch.setattr(Executor, "run", interrupted)
        partial = run(checkpoint=tmp_path / "run")
    kept = partial.positions.shape[1]
    assert 0 < kept < 200
    np.testing.assert_array_equal(partial.positions, expected.positions[:, :kept])
    assert_same(run(checkpoint=tmp_path / "run"), expected)


def test_a_killed_run_resumes_to_identical_draws(tmp_path):
    options = {"draws": 3000, "thin": 10, "checkpoint": str(tmp_path / "run")}
    script = f"import conftest, test_driver; test_driver.run(**{options!r})"
    child = subprocess.Popen([sys.executable, "-c", script], cwd=HERE)
    try:
        while not os.path.exists(options["checkpoint"]):
            assert child.poll() is None
            time.sleep(0.02)
    finally:
        child.kill()
    assert child.wait() == -signal.SIGKILL
    assert 0 < np.load(options["checkpoint"])["positions"].shape[1] < 3000
    assert_same(run(**options), run(draws=3000, thin=10))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": queue((4, 6, 4))}, "observations"),
        ({"problem": queue(prior="Gamma(6, 11)")}, "parameters"),
        ({"seed": 1}, "key"),
        ({"chains": 2}, "chains"),
        ({"sampler": mjp.BlockSampler()}, "sampler"),
        (None, "damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left(tmp_path, change, message):
    path = Path(shutil.copy(HERE / "checkpoint-version-1.npz", tmp_path))
    if change is None:
        path.write_bytes(path.read_bytes()[:-200])
    before = path.read_bytes()
    with pytest.raises(mjp.InputError, match=message):
        run(checkpoint=path, **(change or {}))
    assert path.read_bytes() == before


def test_a_checkpoint_of_format_version_1_resumes(tmp_path):
    path = shutil.copy(HERE / "checkpoint-version-1.npz", tmp_path)
    stored = np.load(path)["positions"]
    posterior = run(checkpoint=path)
    assert posterior.positions.shape[1] == 200 > stored.shape[1]
    np.testing.assert_array_equal(posterior.positions[:, : stored.shape[1]], stored)


def test_too_much_memory_is_refused_before_compiling():
    before = executor._compile.cache_info().misses
    with pytest.raises(mjp.SamplingError, match="memory_limit"):
        run(CASES["lotka_volterra"].problem, memory_limit=1e4)
    assert executor._compile.cache_info().misses == before


@pytest.mark.parametrize(
    "options",
    [{"chains": 0}, {"draws": 2.5}, {"thin": 0}, {"target_ess": -1}, {"sampler": "tube"}, {"key": 3}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(mjp.InputError, match=next(iter(options))):
        mjp.sample(queue(), **{"key": jax.random.key(0), **options})


def test_float64_switched_off_gives_the_line_to_add():
    problem = queue()
    with jax.enable_x64(False), pytest.raises(mjp.InputError, match="jax_enable_x64"):
        run(problem)
