"""Many data sets: batched, sharded and one-by-one fits agree."""

import contextlib
import functools
import itertools
import os
import pkgutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmjp as mjp

pytestmark = pytest.mark.filterwarnings("ignore::jaxmjp.SamplingWarning")
OPTIONS = {"draws": 60, "progress": False}


def problems():
    """Ragged: other times, lengths, sizes and fixed values."""

    def deaths(initial, times, counts, lam):
        data = mjp.StateObservations(times, {"X": counts})
        parameters = {"lam": lam, "mu": "Gamma(6, 10)"}
        return mjp.Problem(
            mjp.models.immigration_death(), initial={"X": initial}, parameters=parameters, observations=data
        )

    return {
        "short": deaths(5, [1.0], [4], 3.0),
        "impossible": deaths(2, [1.0], [9], 0.0),
        "long": deaths(3, [0.5, 1.0, 2.5, 3.0], [4, 2, 5, 5], 2.0),
        "large": deaths(9, [0.3, 0.9], [8, 6], 1.0),
    }


def positions(**options):
    fits = mjp.sample_many(problems(), key=jax.random.key(0), **OPTIONS, **options)
    return np.stack([posterior.positions for posterior in fits.values()])


@functools.cache
def batched():
    with pytest.warns(mjp.SamplingWarning, match="1 data sets failed.*\n'impossible'"):
        return mjp.sample_many(problems(), key=jax.random.key(0), at_once=3, **OPTIONS)


@pytest.mark.stack
def test_a_failure_is_named_and_spoils_no_other():
    assert list(batched()) == ["short", "long", "large"]
    assert list(batched().failures) == ["impossible"]
    assert isinstance(batched().failures["impossible"], mjp.InputError | mjp.SamplingError)
    assert list(batched().summary().index) == [(name, "mu") for name in batched()]


@pytest.mark.stack
def test_batched_fits_are_the_one_by_one_fits():
    for index, name in [(0, "short"), (2, "long"), (3, "large")]:
        alone = mjp.sample(problems()[name], key=jax.random.fold_in(jax.random.key(0), index), **OPTIONS)
        assert alone.positions.shape == (4, 60, 1) and np.isfinite(alone.positions).all()
        np.testing.assert_array_equal(batched()[name].positions, alone.positions)


def check_faults_and_resuming(folder):
    """Runs in both of two processes, where a fault in one must not leave the other waiting."""
    second, short = jax.process_index() == 1, problems()["short"]

    def fit(problem=short, **options):
        options = {"key": jax.random.key(0), "devices": jax.devices(), **OPTIONS, **options}
        return mjp.sample(problem, **options).positions

    def failing(name, fault, healthy_calls=0):
        """Patches one name, in the second process alone."""
        original, calls = pkgutil.resolve_name(name), itertools.count()

        def broken(*arguments, **options):
            if second and next(calls) >= healthy_calls:
                fault()
            return original(*arguments, **options)

        return mock.patch(name, broken)

    expected = fit()
    assert np.isfinite(expected).all()
    with pytest.raises(mjp.InputError, match="chains is 0"):
        fit(chains=0 if second else 4)
    with pytest.raises(mjp.InputError, match="not doing the same work"):
        fit(key=jax.random.key(second * 1))
    for name in ("samplers.outset.find_start", "run.executor._compile"):
        with failing(f"jaxmjp.{name}", lambda: 1 / 0), pytest.raises(Exception, match="by zero"):
            fit()
        # In a batch it fails the second process's share alone, and both processes hear of it.
        with failing(f"jaxmjp.{name}", lambda: 1 / 0):
            fits = mjp.sample_many(problems(), key=jax.random.key(0), devices=jax.devices(), **OPTIONS)
        assert list(fits) == ["short", "long"] and "by zero" in str(fits.failures["large"])
    with pytest.raises(mjp.InputError, match="not doing the same work"):
        positions(devices=jax.devices(), paths=1 + second)
    interrupt = failing("jaxmjp.run.batch.served", lambda: signal.raise_signal(signal.SIGINT))
    with interrupt, pytest.raises(KeyboardInterrupt) if second else contextlib.nullcontext():
        fits = mjp.sample_many(problems(), key=jax.random.key(0), devices=jax.devices(), **OPTIONS)
        assert list(fits) == ["short", "long"] and isinstance(fits.failures["large"], InterruptedError)
    path = Path(folder, f"checkpoint-{second}")
    with (
        failing("jaxmjp.run.checkpoint.write_archive", lambda: 1 / 0),
        pytest.raises(Exception, match="by zero"),
    ):
        fit(checkpoint=path)
    path.unlink(missing_ok=True)
    # Only the second process has a checkpoint, with a mark that no fresh run would repeat.
    with mock.patch("jaxmjp.run.fit.Fit._key", lambda self, stage: jax.random.key(9 + stage)):
        marked = fit(draws=24, checkpoint=path if second else None)
    resumed = fit(checkpoint=path)
    assert np.isfinite(resumed).all()
    assert resumed.shape == expected.shape and not np.array_equal(marked, expected[:, :24])
    np.testing.assert_array_equal(resumed[:, :24], marked)
    with failing("jaxmjp.run.fit.chunk_draws", lambda: signal.raise_signal(signal.SIGINT), healthy_calls=1):
        interrupted = fit(draws=600)
    assert 60 <= interrupted.shape[1] < 600
    np.testing.assert_array_equal(interrupted[:, :60], expected)


def run_in_processes(devices, preludes, body):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "no_proxy": "127.0.0.1"}
    children = []
    for prelude in preludes:
        script = f"""import jax, numpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
{prelude}
import conftest, test_batch
assert len(jax.devices()) == {devices * len(preludes)}
{body}"""
        children.append(
            subprocess.Popen(
                [sys.executable, "-W", "ignore", "-c", script], cwd=Path(__file__).parent, env=environment
            )
        )
    try:
        assert [child.wait(timeout=600) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def loopback_preludes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # The collectives would otherwise listen on the address of the host's name.
    prelude = f"""import functools
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize({address!r}, 2, %d,
    cluster_detection_method="deactivate", coordinator_bind_address={address!r})"""
    return [prelude % number for number in range(2)]


def assert_agree_in_processes(tmp_path, devices, preludes, more=""):
    file = f"{str(tmp_path)!r} + f'/{{jax.process_index()}}.npy'"
    run_in_processes(
        devices, preludes, f"numpy.save({file}, test_batch.positions(devices=jax.devices()))\n{more}"
    )
    expected = np.stack([posterior.positions for posterior in batched().values()])
    for number in range(len(preludes)):
        found = np.load(tmp_path / f"{number}.npy")
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10, equal_nan=False)


@pytest.mark.slow
def test_several_devices_give_the_same_draws(tmp_path):
    assert_agree_in_processes(tmp_path, 3, [""])


@pytest.mark.slow
@pytest.mark.parametrize("faults", [False, True])
def test_two_processes_on_loopback_give_the_same_draws(tmp_path, faults):
    more = f"test_batch.check_faults_and_resuming({str(tmp_path)!r})" if faults else ""
    assert_agree_in_processes(tmp_path, 1, loopback_preludes(), more)
