"""Files that only save time: compiled loops, and the set-up of runs. Any of them may be deleted.

A *loop* is machine code from ``kernels``, and a *set-up* is what all drops of a run share, such as
the result of the layout search. A file is the SHA-256 of its name and data, followed by the data.
"""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import torchfsim


def folders() -> list[Path]:
    """List the cache's folders. A new file goes into the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchfsim")]
    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    package = Path(__file__).parent / "kernels/__pycache__"
    # The user's cache is left out if its path is relative.
    return [package, *[Path(own, "torchfsim")] * os.path.isabs(own)]


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def source_files() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py"))


def _source_was_edited() -> bool:
    """Return whether a source file has changed since the package was imported."""
    return any(path.stat().st_ctime > torchfsim._IMPORTED_AT for path in source_files())


def read(name: str) -> bytes | None:
    """Return the file's content, or None if it is missing, damaged or was renamed."""
    for folder in folders():
        with contextlib.suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:32] == digest(name.encode() + data[32:]):
                with contextlib.suppress(OSError):
                    os.utime(folder / name)  # marks it as recently used, for ``trim``
                return data[32:]
    return None


def write(name: str, data: bytes) -> Path | None:
    """Write atomically, since several processes may at once. Return the folder, if one took it.

    A name includes a digest of the source files. Once they are edited, that digest may not describe
    the running code that made the ``data``, so nothing is written.
    """
    if _source_was_edited():
        return None
    for folder in folders():
        scratch = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(digest(name.encode() + data) + data)
            scratch.replace(folder / name)
            return folder
        except OSError:
            with contextlib.suppress(OSError):
                scratch.unlink()
    return None


def trim(folder: Path, pattern: str, most: int) -> None:
    """Delete the files of that ``pattern`` that were used longest ago, down to ``most`` bytes."""
    with contextlib.suppress(OSError):  # another process may be deleting them too
        files = [(path.stat(), path) for path in folder.glob(pattern)]
        for stat, path in sorted(files, key=lambda entry: -entry[0].st_mtime_ns):
            most -= max(stat.st_size, 2**14)  # A least size also bounds the number of files.
            if most < 0:
                path.unlink()
