"""Running independent tasks, here or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from obsynth.feedback import progress


def outcomes(task: str, calls: Sequence[Callable[[], Any]], executor: Executor | None) -> list[Any]:
    """Each call's result or exception, in order. One that fails loses no other."""
    futures = []
    results = []
    try:
        if executor is not None:
            futures = [executor.submit(call) for call in calls]
            calls = [future.result for future in futures]
        with progress(task, len(calls)) as advance:
            for call in calls:
                try:
                    results.append(call())
                except Exception as error:  # the caller reports it with its point
                    results.append(error)
                advance()
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results
