"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path to write to. If the block succeeds, that file takes the place of `path`.

    The temporary name is always the same, so what a killed writer left is cleared by the next one.
    """
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        with open(partial, "rb+") as stream:
            os.fsync(stream.fileno())  # network file systems may report a full disk only now
        os.replace(partial, path)
    except OSError as error:
        if error.filename in (None, partial, os.fspath(partial)):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            partial.unlink()
