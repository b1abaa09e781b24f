"""Replacing a file whole or not at all, even if the process is killed or the power fails."""

import glob
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_SECONDS_UNTIL_ABANDONED = 3600


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` if the block ends without an error."""
    stem = f".{path.name[:50]}."  # The whole name must stay within the file system's limit.
    _remove_abandoned(path.parent, stem)
    temporary = path.with_name(f"{stem}{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            if path.exists():
                temporary.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _remove_abandoned(folder: Path, stem: str) -> None:
    """Killed saves leave files that would fill the disk. A recent one may still be in use."""
    for leftover in folder.glob(f"{glob.escape(stem)}{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _SECONDS_UNTIL_ABANDONED:
                leftover.unlink()
