"""The decorators for Numba functions, and where their machine code is kept.

Numba's own cache notices a change only in a function's own file, and lies beside it. Ours is in the user's cache
folder, so that a read-only install is cached too, under a digest of the file and of all that it imports from us.
"""

from __future__ import annotations

import functools
import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from phylovi_tf\.((?:compiled|density|likelihood|mcmc|trees|variational)\.\w+) import", re.M)
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _digest(path: Path) -> str:
    source = path.read_bytes()
    imported = (_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(source))
    return hashlib.sha256(source + "".join(map(_digest, imported)).encode()).hexdigest()[:16]


@functools.cache
def cache_folder() -> Path | None:
    """The first usable of NUMBA_CACHE_DIR, the user's cache folder and a private temporary folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    chosen = [Path(base, "phylovi-tf") for base in (os.environ.get("NUMBA_CACHE_DIR"), home) if base]
    for folder in [*chosen, Path(tempfile.gettempdir(), f"phylovi-tf-{user}")]:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # What is cached gets executed, so the folder must be the user's own.
        if not hasattr(os, "getuid") or folder.stat().st_uid == user:
            return folder
    return None


def _widened(kind: Any) -> Any:
    """Numba would compile a function again for every literal argument, and every width of integer."""
    kind = numba.types.unliteral(kind)
    return numba.int64 if isinstance(kind, numba.types.Integer) and kind.signed else kind


def _compile(function: F, **options: Any) -> F:
    folder, before = cache_folder(), numba.config.CACHE_DIR  # type: ignore[attr-defined]
    if folder is not None:
        numba.config.CACHE_DIR = str(folder / _digest(Path(function.__code__.co_filename)))  # type: ignore[attr-defined]
    try:
        compiled: Any = numba.njit(cache=folder is not None, **_OPTIONS, **options)(function)
    finally:
        numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template(tuple(map(_widened, arguments)), named)
    return compiled


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL."""
    return _compile(function)


def inner(function: F) -> F:
    """Compile a function that only other compiled code may call."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: F) -> F:
    """Like `inner`, for a few lines in a hot loop."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)
