"""A progress bar on standard error, for work that turns out to be long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

PATIENCE = 1.0  # seconds of silence first

_showing = threading.Lock()  # only the outermost task has a bar


@contextmanager
def progress(task: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Gives `advance(remark="")`. Nothing is shown unless standard error is a terminal."""
    if not (sys.stderr and sys.stderr.isatty() and _showing.acquire(blocking=False)):
        yield lambda remark="": None
        return
    started, done = time.monotonic(), 0
    bar: Any = None
    with ExitStack() as stack:
        stack.callback(_showing.release)

        def advance(remark: str = "") -> None:
            nonlocal bar, done
            done += 1
            if bar is None and time.monotonic() - started > PATIENCE:
                bar = stack.enter_context(_bar())
                bar.add_task(task, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done, description=f"{task} {remark}")

        yield advance


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = "{task.description}", BarColumn(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
