"""Refusing a file by its header, before the system kills the process for believing it."""

import contextlib
import os
import sys
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> int:
    """Return the bytes of memory of this machine or container, as far as the system tells."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_room(declared: str, size: int) -> None:
    """Refuse what a header declares if working on it takes `size` bytes, and that is too many."""
    if size > (available := capacity()):
        raise ValueError(
            f"the header declares {declared}, which would take {size / 1e9:.3g} GB, but memory "
            f"holds {available / 1e9:.3g} GB: check the header, or use rclupp_nb.distributed"
        )
