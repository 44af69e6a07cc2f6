"""Export a run as one self-contained .npz or .mat file.

Every export's channel is H = direct + (the last layer's channel to the users) Φ_L W_L … Φ_1 W_1.
Φ_l has layer l's phase shifts, and W_1 is the *feed*, from the antennas to the first layer. A
``Store`` is the run's folder. It holds the drops in *chunks*, each with a *span* of drop indices.
"""

import tempfile
from pathlib import Path
from typing import Any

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
from torchfsim.model.scenario.channels import Channels
from torchfsim.records import broadcast
from torchfsim.runs.storage.legacy import has_isotropic_dipoles
from torchfsim.runs.storage.store import Store, open_run
from torchfsim.solvers.result import Result

_MAT_LIMIT = 2**31  # bytes in one variable of a v7 file


def _has_dipole_pattern(store: Store) -> bool:
    """Return whether the atoms are dipoles with a radiation pattern, which 0.2.0 left out."""
    return store.config.surface.atom == "dipole" and not has_isotropic_dipoles(store)


def _drop_arrays(store: Store, span: range) -> dict[str, torch.Tensor]:
    """Return a chunk's results and channels, with the insertion loss and the feed as a matrix."""
    config = store.config
    result = store.result(span)
    channels = store.channels(span).scaled(config.surface.transmission)
    if not channels.has_surface:  # only a direct link, so the equation for H gets a zero matrix
        matrix = paper_chain(config).paths.matrix(result.positions[:, -1], channels)
        channels = channels.replace(user_channel=matrix)
    if channels.feed_gains is not None or config.channel.link == "wired":
        feed = _feed_matrix(store, result, channels)
        channels = channels.replace(feed=feed, feed_directions=None, feed_gains=None)
    tensors = channels.tensors() | result.tensors()
    return {name: broadcast(tensor, len(span)) for name, tensor in tensors.items()}


def _feed_matrix(store: Store, result: Result, channels: Channels) -> torch.Tensor:
    """Return the channel from the antennas to the first layer, with the errors in its positions."""
    config = store.config
    incident = dipoles(config).with_pattern(channels) if _has_dipole_pattern(store) else channels
    errors = 0 if result.position_errors is None else result.position_errors
    points = geometry.to_points(config, result.positions + errors)  # [B, L, N, 3], in wavelengths
    with fusing(wanted=False):  # too little work to repay compiling a loop
        system = system_for(config)
        # A Band has several subcarriers, and plane waves give each its own feed.
        if isinstance(system, Band) and channels.feed_gains is not None:
            return system.feed(points, incident)
        return paper_chain(config).feed.matrix(points[:, 0], incident)


@usual_modes()
def export(run: PathLike, path: PathLike) -> None:
    """Write a run's channels, designs and results to one file, drop axis first and in SI units.

    Args:
        run: The folder of a finished run.
        path: The file to write, ending in .npz or .mat. docs/formats.md lists its arrays.
    """
    store = open_run(run)
    file = Path(path).expanduser()
    _check_target(store, file)
    suffix = file.suffix.lower()
    # Chunks go through files on disk, so a run larger than memory exports too.
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".export") as folder:
        arrays = _joined_on_disk(store, Path(folder), is_mat=suffix == ".mat")
        with atomic(file) as scratch, scratch.open("wb") as stream:
            exports.save_arrays(stream, suffix, arrays | _run_arrays(store, arrays))
        del arrays  # Windows cannot delete a file that is still mapped.


def _check_target(store: Store, file: Path) -> None:
    if file.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{file}: an export must end in .npz or .mat")
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist")
    inputs = [*as_paths(store.config.run.channels), Path(store.config.solver.init)]
    is_input = file.resolve() in [path.resolve() for path in inputs]
    is_chunk = file.resolve().parent == (store.folder / "chunks").resolve()
    if is_input or is_chunk:
        raise InputError(f"{file} is one of the run's own files; choose another name")


def _joined_on_disk(store: Store, folder: Path, is_mat: bool) -> dict[str, Any]:
    """Append each array's chunks to a file in ``folder``, and return these files as arrays."""
    dtypes = {}
    shapes = {}
    for span in store.spans():
        for name, tensor in _drop_arrays(store, span).items():
            array = tensor.contiguous().numpy(force=True)
            dtypes[name] = array.dtype
            shapes[name] = (store.drops, *array.shape[1:])
            if is_mat and array[0].nbytes * store.drops >= _MAT_LIMIT:
                limit = "the 2 GiB that a .mat variable holds"
                raise InputError(f"{name} would pass {limit}; use .npz")
            with (folder / name).open("ab") as stream:
                stream.write(array.tobytes())
    return {
        name: np.memmap(folder / name, dtypes[name], "r", shape=shapes[name]) for name in shapes
    }


def _run_arrays(store: Store, drop_arrays: dict[str, Any]) -> dict[str, Any]:
    """Return what holds for all drops: the scenario, and the marks of the export's format."""
    *_, last_span = store.spans()
    arrays = exports.scenario_arrays(store.config, store.channels(last_span))
    arrays["transmission"] = store.config.surface.transmission
    for name in drop_arrays.keys() & LISTENERS:  # the channels of receivers that are not served
        arrays["listeners"] = drop_arrays[name].shape[-2]
    arrays[EXPORT_MARK] = exports.oldest_format(drop_arrays | arrays)
    if _has_dipole_pattern(store):
        arrays[exports.PATTERN_MARK] = 1
    return arrays
