"""Runs many tasks in step, so that their chunks share compilations and devices."""

from collections.abc import Iterable, Iterator
from typing import Any

from ..samplers.chunk import Job
from .advance import Task
from .executor import Executor


def completed(tasks: Iterable[Task[Any]], executor: Executor, at_once: int) -> Iterator[tuple[int, Any]]:
    """Each task's index and its outcome, or the exception that ended it, in the order that they finish."""
    waiting = enumerate(tasks)
    replies: dict[int, tuple[Task[Any], Any]] = {}
    while True:
        while len(replies) < at_once and (entry := next(waiting, None)):
            replies[entry[0]] = entry[1], None
        if not replies:
            return
        requests: dict[int, tuple[Task[Any], list[Job]]] = {}
        for index, (task, chunks) in replies.items():
            failure = next((chunk for chunk in chunks or () if isinstance(chunk, Exception)), None)
            try:
                requests[index] = task, task.throw(failure) if failure else task.send(chunks)
            except StopIteration as finished:
                yield index, finished.value
            except Exception as error:
                executor.peers.meet(("a task failed", index), error)
                yield index, error
        results = iter(executor.run([job for _, jobs in requests.values() for job in jobs]))
        replies = {index: (task, [next(results) for _ in jobs]) for index, (task, jobs) in requests.items()}


def finish(task: Task[Any], executor: Executor) -> Any:
    [(_, outcome)] = completed([task], executor, 1)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
