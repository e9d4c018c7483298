"""What this machine has: memory, and optional packages."""

import importlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from obsynth.errors import InputError

ASSUMED_BYTES = 16 * 2**30  # where the system does not tell
USABLE = 0.6  # of the memory: the rest is for everything else


@cache
def _memory() -> float:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return USABLE * min(sizes, default=ASSUMED_BYTES)


def require_memory(numbers: float, what: str) -> None:
    """Refuse work that must hold more floating-point `numbers` than fit, before it starts."""
    if 8 * numbers > _memory():
        raise InputError(
            f"{what} is too large: it needs {8 * numbers / 2**30:.3g} GiB of memory, and the "
            f"limit on this machine is {_memory() / 2**30:.3g} GiB."
        )


def missing_extra(extra: str, *modules: str) -> str | None:
    """If one of the modules cannot be imported, that reason with the line that installs it."""
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError:
            return f"{module} is not installed. Install it with: pip install 'obsynth[{extra}]'"
    return None
