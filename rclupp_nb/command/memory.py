"""Refusing a file by its header, before the system kills the process for believing it."""

from rclupp_nb.validation import memory_capacity


def require_room(declared: str, size: int) -> None:
    """Refuse what a header declares if working on it takes `size` bytes, and that is too many."""
    if size > (available := memory_capacity()):
        raise ValueError(
            f"the header declares {declared}, which would take {size / 1e9:.3g} GB, but memory "
            f"holds {available / 1e9:.3g} GB: check the header, or use rclupp_nb.distributed"
        )
