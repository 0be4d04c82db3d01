"""A disk cache of compiled kernels that is never stale and never fatal.

Numba's own cache watches one source file, shares an unlocked index between processes and
raises on a damaged file. Here every compiled signature is one checksummed file, written
atomically and named by everything that shaped its code.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from rclupp_nb.runtime import linking

logger = logging.getLogger("rclupp_nb.compile")

_PACKAGE = Path(__file__).resolve().parent.parent
_COMPILED_LAYERS = ("runtime", "arithmetic", "kernels")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _source_digest() -> str:
    digest = hashlib.sha256()
    for layer in _COMPILED_LAYERS:
        for path in sorted((_PACKAGE / layer).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken at import, so that it describes the code that this process runs.
_SOURCES = _source_digest()


@functools.cache
def _environment() -> str:
    versions = (numba.__version__, llvmlite.__version__, np.__version__, sys.version)
    return repr((_SOURCES, versions, config.BOUNDSCHECK, int(config.OPT)))


def _folders() -> Iterator[Path]:
    """Yield the places where the cache may live, best first."""
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR) / "rclupp_nb"
        return
    yield _PACKAGE / "__pycache__" / "kernels"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home) / "rclupp_nb"


class KernelCache(NullCache):
    """The cache of one kernel, in the shape that Numba's dispatcher expects."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: Any, context: Any) -> str:
        key = repr((_environment(), context.codegen().magic_tuple(), signature))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the stored build for this signature, or None if there is no intact one."""
        name = self._file_name(sig, target_context)
        for folder in _folders():
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                rtsys.initialize(target_context)
                callees, build = pickle.loads(payload)
                for callee in callees:
                    linking.resolve(callee)
                return CompileResult._rebuild(target_context, *build)
        logger.debug("compiling %s", self._name)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a build in the first writable folder; with none, it lasts for this process."""
        if cres.library.has_dynamic_globals:
            return
        payload = serialize.dumps((linking.callees(cres), cres._reduce()))
        name = self._file_name(sig, cres.target_context)
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(folder / name)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    draft.unlink()
