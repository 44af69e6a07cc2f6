"""One ordinary run from its shards. The chunks are copied one at a time, and nothing is solved.

A shard is one of several equal parts of the drops, solved into a folder of its own by ``--shard``.
A chunk is a file of solved drops, and its span is the range of their indices. Each shard makes its
own set-up: the designs that all drops start from (the portfolio), and the measured length of the
search (the calibration). The set-ups should agree.
"""

import contextlib
import functools
import shutil
import statistics
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import torch

from torchfsim.errors import InputError
from torchfsim.files.disk import atomic, lock_folder, read_json, write_text
from torchfsim.files.formats.config_files import to_toml
from torchfsim.runs.execution.writer import Writer
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.reporting.live import LiveLog, copy_live_log
from torchfsim.runs.reporting.progress import RunningMean
from torchfsim.runs.reporting.report import SUMMARY, Summary, stored_description, write_report
from torchfsim.runs.reporting.timing import Timing, read_timing, write_timing
from torchfsim.runs.storage import identity
from torchfsim.runs.storage.shards import FOLDER_PATTERN, Shard
from torchfsim.runs.storage.store import MANIFEST, Store


def in_order(shards: Mapping[Path, Shard]) -> list[Path | None]:
    """Return the folder of each shard, or None if missing. Refuse repeats and unequal totals."""
    first = next(iter(shards))
    total = shards[first].total
    folders: list[Path | None] = [None] * total
    for folder, shard in shards.items():
        if shard.total != total:
            raise InputError(
                f"{first} is one of {total} shards, and {folder} one of {shard.total}; name only "
                "the shards of one division"
            )
        earlier = folders[shard.number - 1]
        if earlier is not None:
            raise InputError(f"shard {shard} is given twice, as {earlier} and as {folder}")
        folders[shard.number - 1] = folder
    return folders


def refuse_incomplete(
    folders: list[Path | None], is_finished: Callable[[Path], bool], command: str
) -> list[Path]:
    """Return the ``folders`` if all are finished. ``command`` solves one, given its flags."""
    present = [folder for folder in folders if folder is not None]
    faults = []
    for number, folder in enumerate(folders, 1):
        shard = Shard(number, len(folders))
        if folder is None:
            faults.append((shard, "missing", present[0].parent / shard.folder_name))
        elif not is_finished(folder):
            faults.append((shard, "unfinished", folder))
    if not faults:
        return present
    listed = ", ".join(f"shard {shard} is {state}" for shard, state, _ in faults)
    shard, _, folder = faults[0]
    which = "the first of them, and the others likewise" if len(faults) > 1 else "it"
    raise InputError(f"{listed}; this completes {which}: {command} {shard.flags(folder)}")


def has_all_chunks(folder: Path) -> bool:
    """Return whether a run has ended. Its chunks' checksums are tested as they are merged."""
    if not all((folder / name).is_file() for name in (MANIFEST, SUMMARY)):
        return False
    store = Store.open(folder)
    return all(store.path(span).is_file() for span in store.spans())


def check_same_run(shards: list[Store]) -> None:
    """Refuse a shard whose settings, inputs or code differ from those of most shards."""
    keys = [identity.run_key(shard) for shard in shards]
    usual = shards[keys.index(statistics.mode(keys))]
    for shard in shards:
        if changed := identity.run_differences(usual, shard):
            assert shard.shard
            raise InputError(
                f"{shard.folder} belongs to another run than {usual.folder} ({changed}). Move it "
                f"away, and solve it again: {usual.solving_command} "
                f"{shard.shard.flags(shard.folder)}"
            )


def _same_setup(first: Store, other: Store) -> bool:
    """Return whether two shards measured the same work, and start from the same designs."""
    if first.calibration != other.calibration:
        return False
    ours = first.portfolio()
    theirs = other.portfolio()
    if ours is None or theirs is None:
        return ours is theirs
    return all(map(torch.equal, ours.tensors().values(), theirs.tensors().values()))


def _setup_remarks(shards: list[Store]) -> tuple[str, ...]:
    others = [str(shard.shard) for shard in shards if not _same_setup(shards[0], shard)]
    if not others:
        return ()
    effect = "Every drop's result is valid, but an unbroken run's would differ"
    if shards[0].config.solver.shared:
        effect = "So the drops do not all share one design, and the rates may flatter it"
    remark = (
        f"the set-up of shard {', '.join(others)} differs from that of shard {shards[0].shard}, as "
        f"happens when machines round differently. {effect}. The merge records the first's set-up"
    )
    return (remark,)


def merged_store(shards: list[Store], out: Path) -> Store:
    """Return the run that the ``shards`` make. Refuse an ``out`` that holds another."""
    store = replace(
        shards[0],
        folder=out,
        shard=None,
        merged_from=len(shards),
        solved_by=tuple(dict.fromkeys(name for shard in shards for name in shard.solved_by)),
        devices=tuple(dict.fromkeys(name for shard in shards for name in shard.devices)),
        remarks=_setup_remarks(shards),
    )
    if (out / MANIFEST).exists():
        old = Store.open(out)
        if old.merged_from != len(shards) or identity.run_differences(old, store):
            raise InputError(f"{out} holds another run than this merge; choose another --out")
    return store


def _copy(source: Path, target: Path) -> None:
    with atomic(target) as scratch:
        shutil.copyfile(source, scratch)


def _begin_folder(store: Store, first_shard: Store, spans: list[range]) -> None:
    """Write all that comes before the chunks, and remove what an earlier merge has left."""
    (store.folder / SUMMARY).unlink(missing_ok=True)
    store.write_manifest()
    write_text(store.folder / "config.toml", to_toml(store.config))
    if portfolio := first_shard.portfolio():
        store.write_portfolio(portfolio)
    copy_live_log(first_shard.folder, store.folder)
    (store.folder / "chunks").mkdir(exist_ok=True)
    for stale in set(store.folder.glob("chunks/*.npz")) - set(map(store.path, spans)):
        stale.unlink()  # left by an earlier merge whose chunks began at other drops


def merge_run(shards: list[Store], store: Store, advance: Callable[[int], None]) -> Summary:
    """Write the ``merged_store`` of checked ``shards``. ``advance`` gets each chunk's drops."""
    chunks = [(shard, span) for shard in shards for span in shard.spans()]
    spans = [span for _, span in chunks]
    with contextlib.ExitStack() as stack:
        stack.callback(lock_folder(store.folder, MANIFEST, "run", beside=FOLDER_PATTERN).release)
        _begin_folder(store, shards[0], spans)

        running = RunningMean(store, LiveLog(store.folder, is_fresh=False))
        totals = Aggregator(store, unsolved=spans, spans=spans, running=running)
        stack.callback(totals.close)
        with Writer() as writer:
            for shard, span in chunks:
                chunk = shard.chunk(span)
                writer.submit(functools.partial(_copy, shard.path(span), store.path(span)))
                totals.add(span, chunk, shard.version_of(span))
                advance(len(span))
        totals.finish()

        timings = [read_timing(shard.folder) or Timing() for shard in shards]
        write_timing(store.folder, sum(timings, Timing()))
        seconds = [read_json(shard.folder / SUMMARY).get("seconds") or 0 for shard in shards]
        return write_report(store, totals, sum(seconds), stored_description(shards[0].folder))
