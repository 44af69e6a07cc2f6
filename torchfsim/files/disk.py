"""Atomic writes, which leave no file half done, and helpers for JSON, CSV and folder locks."""

import contextlib
import errno
import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from torchfsim.errors import InputError

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
# On Windows, a file cannot be replaced while another process reads it. A reader is soon done.
_REPLACE_PATIENCE_S = 20.0
_REPLACE_PAUSE_S = 0.05
# What flock answers on a file system without locks, such as NFS without its lock daemon
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def scratch_for(path: Path) -> Path:
    """Return the hidden file that is written in place of ``path`` until it is complete."""
    return path.with_name(f".{path.name}{PARTIAL}")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` on success, and is removed on failure."""
    scratch = scratch_for(path)
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        _replace(scratch, path)
    except OSError as error:
        if error.filename in (None, str(scratch)):  # name the file that the user knows
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _replace(scratch: Path, path: Path) -> None:
    """Rename ``scratch`` to ``path``, and wait for any reader that prevents it."""
    deadline = time.monotonic() + _REPLACE_PATIENCE_S
    while time.monotonic() < deadline and path.is_file():
        with contextlib.suppress(PermissionError):
            os.replace(scratch, path)
            return
        time.sleep(_REPLACE_PAUSE_S)
    os.replace(scratch, path)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def to_json(value: Any) -> str:
    """Return strict JSON, in which NaN and infinity become null."""

    def strict(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: strict(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [strict(inner) for inner in item]
        if isinstance(item, float) and not math.isfinite(item):
            return None
        return item

    return json.dumps(strict(value), indent=2, allow_nan=False) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def existing_file(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder, not a file")
    if not file.exists():
        raise InputError(f"{file}: no such file")
    return file


def lock_folder(folder: Path, marker: str, kind: str, beside: str = ".*") -> BaseFileLock:
    """Create and lock an output folder of that ``kind``, such as "run".

    A folder that exists must hold the file ``marker``, which shows that it is of that kind, or else
    nothing but hidden files and those that match the pattern ``beside``.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output folder {folder} is a file")
    if folder.exists() and not (folder / marker).exists():
        visible = (item for item in folder.iterdir() if not item.name.startswith("."))
        others = [item.name for item in visible if not item.match(beside)]
        if others and not (folder / marker).exists():  # another process may just have written it
            raise InputError(
                f"{folder} holds other files ({others[0]}) and is not a {kind}; "
                "choose another --out"
            )
    folder.mkdir(parents=True, exist_ok=True)
    try:
        return _acquire_lock(folder)
    except Timeout as held:
        raise InputError(
            f"another process is writing to {folder}. If none is, the lock is stale, as happens on "
            f"file systems without flock: delete {held.lock_file}"
        ) from None


def _acquire_lock(folder: Path) -> BaseFileLock:
    """Take the folder's lock. Where there is no flock, a file's mere existence is the lock."""
    lock: BaseFileLock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
        return lock
    except NotImplementedError:
        pass
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    lock = SoftFileLock(folder / ".soft-lock")
    lock.acquire(blocking=False)
    return lock


def csv_text(text: str) -> str:
    """Escape ``text`` so that a spreadsheet does not read it as a formula."""
    try:
        float(text)
    except ValueError:
        if text.lstrip()[:1] in ("=", "+", "-", "@"):
            return f"'{text}"
    return text
