"""The public ``merge``, for the shards of a run or of a sweep.

A shard is one of several equal parts of the drops, solved into a folder of its own by ``--shard``.
In a list of folders by shard, None stands for a shard that is missing. A sweep's shard holds that
part of the drops for every *point*, which is the run for one combination of the swept settings.
"""

import os
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchfsim.caller import usual_modes
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, lock_folder, read_json, write_text
from torchfsim.runs import merging
from torchfsim.runs.runner import Progress
from torchfsim.runs.storage.shards import FOLDER_PATTERN, Shard
from torchfsim.runs.storage.store import MANIFEST as RUN_MANIFEST
from torchfsim.runs.storage.store import Store
from torchfsim.studies.sweeps.grid import SweepPoint
from torchfsim.studies.sweeps.sweep import Study, check_outputs, write_outputs
from torchfsim.studies.sweeps.sweep_folder import MANIFEST as SWEEP_MANIFEST
from torchfsim.studies.sweeps.sweep_folder import point_folder, read_manifest, stored_sweep


def _shard_in(folder: Path) -> Shard | None:
    for manifest in (folder / SWEEP_MANIFEST, folder / RUN_MANIFEST):
        if manifest.is_file():
            return Shard.checked(read_json(manifest).get("shard"))
    return None


def _shards_at(folder: Path) -> dict[Path, Shard]:
    """Return the shard that ``folder`` is, or else those directly inside it."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if shard := _shard_in(folder):
        return {folder: shard}
    shards = {}
    for inner in sorted(folder.glob(FOLDER_PATTERN)):
        if shard := _shard_in(inner):
            shards[inner] = shard
    # A task that was killed at once leaves a folder without a manifest. Its shard is missing.
    if not shards and not folder.match(FOLDER_PATTERN):
        raise InputError(f"{folder} is no shard, and holds none; --shard 2/8 makes one")
    return shards


def _find_shards(folders: list[Path]) -> dict[Path, Shard]:
    """Return the shards that are among the ``folders``, or directly inside them."""
    shards: dict[Path, Shard] = {}
    for folder in folders:
        for shard_folder, shard in _shards_at(folder).items():
            if shard_folder in shards:
                raise InputError(f"shard {shard} is given twice, as {shard_folder}")
            shards[shard_folder] = shard
    if not shards:
        raise InputError("merge needs the folder of the shards, or the shards themselves")
    return shards


def _counter(total: int, progress: Progress | None) -> Callable[[int], None]:
    """Return a function that adds drops to those that are done, and reports them."""
    done = 0

    def advance(drops: int) -> None:
        nonlocal done
        done += drops
        if progress:
            progress(done, total)

    return advance


def _merge_run(folders: list[Path | None], out: Path, progress: Progress | None) -> dict[str, Any]:
    shards = [Store.open(folder) for folder in folders if folder]
    merging.check_same_run(shards)
    merging.refuse_incomplete(folders, merging.has_all_chunks, shards[0].solving_command)
    store = merging.merged_store(shards, out)
    summary = merging.merge_run(shards, store, _counter(store.drops, progress))
    store.warn_of_versions()
    for message in summary["warnings"]:
        warn(message)
    return summary | {"folder": str(out)}


def _complete_sweep_shards(folders: list[Path | None]) -> list[Path]:
    """Return the ``folders`` once it is clear that all have finished the same points."""
    first, *others = filter(None, folders)
    _, points = stored_sweep(first)
    words = read_manifest(first).get("command", ["torchfsim", "sweep"])
    for folder in others:
        _, other_points = stored_sweep(folder)
        if other_points.keys() != points.keys():
            raise InputError(
                f"{folder} has other points than {first}. If one grid is part of the other, repeat "
                "the command of the larger one for every shard"
            )

    def is_finished(folder: Path) -> bool:
        return all(merging.has_all_chunks(point_folder(folder, name)) for name in points)

    return merging.refuse_incomplete(folders, is_finished, shlex.join(map(str, words)))


def _merge_sweep(
    folders: list[Path | None], out: Path, progress: Progress | None
) -> list[dict[str, Any]]:
    """Check the shards of every point, and only then merge each point as a run."""
    complete = _complete_sweep_shards(folders)
    sweep, labels_by_folder = stored_sweep(complete[0])
    points = []
    merges = []  # each point's shards, and the run that they become
    for name, labels in labels_by_folder.items():
        shards = [Store.open(point_folder(folder, name)) for folder in complete]
        merging.check_same_run(shards)
        store = merging.merged_store(shards, point_folder(out, name))
        points.append(SweepPoint(labels, store.config))
        merges.append((shards, store))
    study = Study(sweep, out, points)
    manifest = study.manifest()
    drops = [store.drops for _, store in merges]
    check_outputs(study, min(drops))

    advance = _counter(sum(drops), progress)
    lock = lock_folder(out, SWEEP_MANIFEST, "sweep", beside=FOLDER_PATTERN)
    try:
        write_text(out / SWEEP_MANIFEST, manifest)
        summaries = {}
        for shards, store in merges:
            summaries[store.folder] = merging.merge_run(shards, store, advance)
        _, rows = write_outputs(study, summaries)
        return rows
    finally:
        lock.release()


@usual_modes()
def merge(
    folders: PathLike | Iterable[PathLike], out: PathLike, *, progress: Progress | None = None
) -> Any:
    """Make one ordinary run or sweep from all its shards. It solves nothing, and keeps the shards.

    Args:
        folders: The folder that holds the shards, or the shards' own folders.
        out: The folder for the result. It may be the one that holds the shards.
        progress: Called with the drops done and the drops in all.

    Returns:
        What ``run`` or ``sweep`` returns.

    Example:
        ``merge(["runs/array"], "runs/merged")["mean_sum_rate"]``
    """
    listed = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    shards = _find_shards([Path(folder).expanduser() for folder in listed])
    out = Path(out).expanduser()
    for folder in shards:
        if out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{out} would change the shard {folder}; choose another --out")
    sweeps = [folder for folder in shards if (folder / SWEEP_MANIFEST).is_file()]
    runs = [folder for folder in shards if folder not in sweeps]
    if sweeps and runs:
        raise InputError(f"{sweeps[0]} is the shard of a sweep, and {runs[0]} that of a run")
    ordered = merging.in_order(shards)
    return _merge_sweep(ordered, out, progress) if sweeps else _merge_run(ordered, out, progress)
