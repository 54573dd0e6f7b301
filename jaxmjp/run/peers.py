"""Keeping the processes of one run in step, so that none waits for another that has failed.

Every exchange begins with a meeting, which is a message of one fixed shape. So a process that fails, wherever
it is, can answer the others' next meeting with its error.
"""

import contextlib
import hashlib
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Shaped

from .._core.errors import ImpossibleDataError, InputError, SamplingError
from .._core.jax_internals import gathered_from_processes

DIGEST_BYTES, MESSAGE_BYTES, PARCEL_BYTES = 16, 1000, 2**20
# What another process's error is raised as: the first that fits, or else the last.
KINDS = (KeyboardInterrupt, ImpossibleDataError, InputError, SamplingError)


class Peers:
    """The processes that own the devices of `sharding`. With only one, a meeting does nothing."""

    def __init__(self, sharding: NamedSharding):
        self.sharding, self.many = sharding, not sharding.is_fully_addressable
        self.processes = [device.process_index for device in np.ravel(cast(Any, sharding.mesh.devices))]
        self.ranks, self.parted = sorted(set(self.processes)), False

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If one process leaves this block by an error, all do."""
        try:
            yield
        except BaseException as error:
            self.meet("leaving", error)
            raise
        self.meet("leaving")

    def meet(self, place: Any, error: BaseException | None = None) -> None:
        """Raises, unless every process is at the same `place`, with the same kind of error or with none."""
        if not self.many or self.parted:
            return
        fitting = (number for number, kind in enumerate(KINDS, 1) if isinstance(error, kind))
        kind = 0 if error is None else next(fitting, len(KINDS))
        digest = hashlib.sha256(repr((place, kind)).encode()).digest()[:DIGEST_BYTES]
        text = f"{type(error).__name__}: {error}".encode(errors="replace")[:MESSAGE_BYTES]
        with _uninterrupted():
            self.parted = True  # and it stays so if a process has died
            notes = self._rows(np.frombuffer(digest + bytes([kind]) + text.ljust(MESSAGE_BYTES), np.uint8))
            self.parted = bool((notes[:, :DIGEST_BYTES] != notes[0, :DIGEST_BYTES]).any())
        if not self.parted:
            return
        for process, note in dict(zip(self.processes, notes[:, DIGEST_BYTES:], strict=True)).items():
            if note[0] and process != jax.process_index():
                message = note[1:].tobytes().decode(errors="replace").rstrip()
                if error is None:
                    raise KINDS[note[0] - 1](f"Process {process} stopped, so all do. {message}")
                error.add_note(f"Process {process} stopped too. {message}")
        if error is not None:
            raise error
        raise InputError(
            "The processes are not doing the same work. Make the same call in each, with the same data, key "
            "and settings, on machines of one kind."
        )

    def share(self, work: Sequence[Any]) -> Sequence[Any]:
        """This process's part of it."""
        return work[self.ranks.index(jax.process_index()) :: len(self.ranks)] if self.many else work

    def gather(self, arrays: Any, place: Any) -> Any:
        """Sharded arrays, whole, on the host of every process."""
        if not self.many:
            return jax.tree.map(np.asarray, arrays)
        jax.block_until_ready(arrays)
        with _uninterrupted():
            self.meet((place, [leaf.shape for leaf in jax.tree.leaves(arrays)]))
            return jax.tree.map(np.asarray, gathered_from_processes(arrays, tiled=True))

    def exchange(self, values: Shaped[np.ndarray, " n"]) -> Shaped[np.ndarray, "device n"]:
        """The `values` of each device's process."""
        if not self.many:
            return np.tile(values, (len(self.processes), 1))
        with _uninterrupted():
            self.meet(("exchanging", values.shape))
            return self._rows(values)

    def broadcast(self, content: bytes, device: int) -> bytes:
        """The `content` of one device's process."""
        size = int(self.exchange(np.array([len(content)]))[device, 0])
        parcels = (content[i : i + PARCEL_BYTES].ljust(PARCEL_BYTES) for i in range(0, size, PARCEL_BYTES))
        return b"".join(self.exchange(np.frombuffer(p, np.uint8))[device].tobytes() for p in parcels)[:size]

    def _rows(self, values: np.ndarray) -> np.ndarray:
        shape = (len(self.processes), len(values))
        rows = jax.make_array_from_callback(shape, self.sharding, lambda _: values[None])
        return np.asarray(gathered_from_processes(rows, tiled=True))


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits, since half an exchange would leave the others waiting for the rest."""
    previous, caught = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if caught:
            signal.raise_signal(signal.SIGINT)
