"""Export a run as one self-contained .npz or .mat file."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from torchfsim.caller import usual_modes
from torchfsim.errors import InputError
from torchfsim.files.containers.workspace import as_paths
from torchfsim.files.disk import PathLike, atomic
from torchfsim.files.formats import exports
from torchfsim.files.formats.exports import EXPORT_MARK
from torchfsim.files.formulas.mapping import LISTENERS
from torchfsim.kernels.switch import fusing
from torchfsim.model.band import Band
from torchfsim.model.building import dipoles, paper_chain, system_for
from torchfsim.model.scenario import geometry
from torchfsim.records import broadcast
from torchfsim.runs.storage.legacy import has_isotropic_dipoles
from torchfsim.runs.storage.store import Store, open_run

_MAT_LIMIT = 2**31  # bytes in one variable of a v7 file


def _has_dipole_pattern(store: Store) -> bool:
    return store.config.surface.atom == "dipole" and not has_isotropic_dipoles(store)


def _drop_arrays(store: Store, span: range) -> dict[str, torch.Tensor]:
    """Return a chunk's results and channels, with the insertion loss and the feed as a matrix."""
    config, result = store.config, store.result(span)
    channels = store.channels(span).scaled(config.surface.transmission)
    if not channels.has_surface:  # so that the one formula for H holds for every export
        matrix = paper_chain(config).paths.matrix(result.positions[:, -1], channels)
        channels = channels.replace(user_channel=matrix)
    if channels.feed_gains is not None or config.channel.link == "wired":
        incident = (
            dipoles(config).with_pattern(channels) if _has_dipole_pattern(store) else channels
        )
        errors = 0 if result.position_errors is None else result.position_errors
        points = geometry.to_points(config, result.positions + errors)
        with fusing(False):  # too little work to repay compiling a loop
            if isinstance(system := system_for(config), Band) and channels.feed_gains is not None:
                feed = system.feed(points, incident)
            else:
                feed = paper_chain(config).feed.matrix(points[:, 0], incident)
        channels = channels.replace(feed=feed, feed_directions=None, feed_gains=None)
    return {k: broadcast(v, len(span)) for k, v in (channels.tensors() | result.tensors()).items()}


@usual_modes()
def export(run: PathLike, path: PathLike) -> None:
    """Write a run's channels, designs and results to one file, drop axis first and in SI units.

    Args:
        run: The folder of a finished run.
        path: The file to write, ending in .npz or .mat. docs/formats.md lists its arrays.
    """
    store, file = open_run(run), Path(path).expanduser()
    suffix = file.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{file}: an export must end in .npz or .mat")
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist")
    inputs = [path.resolve() for path in as_paths(store.config.run.channels)]
    inputs.append(Path(store.config.solver.init).resolve())
    if file.resolve() in inputs or file.resolve().parent == (store.folder / "chunks").resolve():
        raise InputError(f"{file} is one of the run's own files; choose another name")

    # Chunks go through files on disk, so a run larger than memory exports too.
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".export") as folder:
        headers = {}
        for span in store.spans():
            for name, value in _drop_arrays(store, span).items():
                array = value.contiguous().numpy(force=True)
                headers[name] = array.dtype, (store.drops, *array.shape[1:])
                if suffix == ".mat" and array[0].nbytes * store.drops >= _MAT_LIMIT:
                    limit = "the 2 GiB that a .mat variable holds"
                    raise InputError(f"{name} would pass {limit}; use .npz")
                with Path(folder, name).open("ab") as stream:
                    stream.write(array.tobytes())
        arrays = {k: np.memmap(Path(folder, k), d, "r", shape=s) for k, (d, s) in headers.items()}
        extras = exports.scenario_arrays(store.config, store.channels(span))
        extras["transmission"] = store.config.surface.transmission
        for name in arrays.keys() & LISTENERS:
            extras["listeners"] = arrays[name].shape[-2]
        extras[EXPORT_MARK] = exports.oldest_format(arrays | extras)
        extras |= {exports.PATTERN_MARK: 1} if _has_dipole_pattern(store) else {}
        with atomic(file) as scratch, scratch.open("wb") as stream:
            exports.save_arrays(stream, suffix, arrays | extras)
        del arrays
