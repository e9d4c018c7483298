"""Progress of long work, shown by whichever plugin provides the `progress` view."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from obsynth.registry import registry


def progress(task: str, total: int | None = None) -> AbstractContextManager[Callable[..., None]]:
    """A context that gives `advance(remark="")`, to call once per step."""
    view = registry.of("view").get("progress")
    if view is None:
        return nullcontext(lambda remark="": None)
    display: AbstractContextManager[Callable[..., None]] = view.show(task, total)
    return display
