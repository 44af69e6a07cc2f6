"""Networks in safetensors files, with the record of their training.

A network proposes the design from which a solver starts. It is the built-in ``Network`` (formats 1
and 2), or a user's module (format 3), of which only the weights are stored. Its *scenario* is the
system, surface and channel settings that it was trained for.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchfsim.config import TAGS, Config, dotted
from torchfsim.errors import InputError, first_line, warn
from torchfsim.files.disk import PathLike, atomic, existing_file
from torchfsim.files.formats.config_files import differences
from torchfsim.files.formulas.mapping import flags
from torchfsim.plugins.registry import allow_unregistered
from torchfsim.solvers.starts import seen_drops
from torchfsim.solvers.starts.network import Network

FORMAT_VERSION = 3
SHIPPED = Path(__file__).parents[2] / "data" / "paper.safetensors"
_SCENARIO = {"system", "surface", "channel"}
# The settings that must match the checkpoint's, and those on which a network does not depend
_STRUCTURE = [key for key, tags in TAGS.items() if tags.network == "structure"]
_UNTRAINED = [key for key, tags in TAGS.items() if tags.network == "none"]
FEWER_USERS = "fewer_users"  # in the record of a training that met drops with absent users
_EXTRA = "extra."  # begins the names of tensors that are no weights


class DamagedCheckpoint(InputError):
    """The file is no checkpoint, or only a part of one."""


def scenario(config: Config) -> dict[str, Any]:
    return dotted(config.model_dump(include=_SCENARIO))


def trained_settings(config: Config) -> dict[str, Any]:
    """Return the settings of the scenario on which a network depends."""
    return {key: value for key, value in scenario(config).items() if key not in _UNTRAINED}


@dataclass(frozen=True)
class Checkpoint:
    """The content of a checkpoint's file."""

    weights: dict[str, Tensor]  # the module's state_dict
    training: dict[str, Any]  # the record of its training
    extra: dict[str, Tensor]  # for resuming
    seen: Tensor  # a hash of each stored drop (channel draw) that it was trained on
    shape: dict[str, Any] | None  # the built-in network's scenario, width and depth


def write_checkpoint(
    path: Path,
    network: torch.nn.Module,
    training: Mapping[str, Any],
    extra: Mapping[str, Tensor] | None = None,
) -> None:
    """Write a network with the record of its ``training``, and ``extra`` tensors for resuming."""
    metadata: dict[str, Any] = {"format_version": FORMAT_VERSION, "training": training}
    if isinstance(network, Network):  # the oldest format that holds it, for older releases to read
        metadata["format_version"] = 2 if network.rounds else 1
        metadata["scenario"] = scenario(network.config)
        metadata["width"] = network.width
        metadata["depth"] = network.depth
    if len(seen := seen_drops.seen_by(network)):
        metadata["seen_drops"] = seen_drops.as_text(seen)
    tensors = network.state_dict() | {_EXTRA + name: x for name, x in (extra or {}).items()}
    # Copies, since safetensors refuses weights that are tied to each other.
    copies = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    data = safetensors.torch.save(copies, {"torchfsim": json.dumps(metadata)})
    with atomic(path) as scratch:
        scratch.write_bytes(data)


@contextlib.contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, RuntimeError) as error:
        reason = f"no entry {error}" if isinstance(error, KeyError) else first_line(error)
        raise DamagedCheckpoint(f"{file} is not a whole torchfsim checkpoint ({reason})") from None


def open_checkpoint(path: PathLike) -> Checkpoint:
    """Read a checkpoint of the built-in network or of a user's module."""
    file = existing_file(path)
    with _reading(file), safetensors.safe_open(file, "pt") as stream:
        metadata = json.loads((stream.metadata() or {})["torchfsim"])
        if metadata["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file} has checkpoint format {metadata['format_version']}, and this torchfsim "
                f"reads up to {FORMAT_VERSION}; upgrade torchfsim"
            )
        tensors = {name: stream.get_tensor(name) for name in list(stream.keys())}
        names = [name for name in tensors if name.startswith(_EXTRA)]
        extra = {name.removeprefix(_EXTRA): tensors.pop(name) for name in names}
        seen = seen_drops.from_text(metadata.get("seen_drops", ""))
        shape = None
        if metadata["format_version"] < 3:
            shape = {key: metadata[key] for key in ("scenario", "width", "depth")}
        return Checkpoint(tensors, dict(metadata["training"]), extra, seen, shape)


def built_in_network(path: PathLike, checkpoint: Checkpoint) -> Network:
    """Return the network of the ``checkpoint``, which was read from ``path``."""
    weights = checkpoint.weights
    if checkpoint.shape is None:
        raise InputError(
            f"{path} holds the weights of a module of your own, and a file names no code; load "
            "them into that module with safetensors, and give it to torchfsim.register_start"
        )
    with _reading(Path(path)):
        width, depth = checkpoint.shape["width"], checkpoint.shape["depth"]
        if width and (len(weights["entry.bias"]) != width or depth > len(weights)):
            raise ValueError("its sizes do not match its weights")
        with allow_unregistered():  # it may have been trained on a user's channel model
            config = Config(**checkpoint.shape["scenario"], solver={"method": "joint"})
        network = Network(config, width, depth, len(weights.get("refocusing.weights", ())))
        network.load_state_dict(weights)
    if not all(torch.isfinite(value).all() for value in weights.values()):
        raise DamagedCheckpoint(f"{path} holds weights that are not finite")
    seen_drops.mark(network, checkpoint.seen)
    return network


def read_checkpoint(path: PathLike) -> tuple[Network, dict[str, Any]]:
    """Read the built-in network, and the record of its training."""
    checkpoint = open_checkpoint(path)
    return built_in_network(path, checkpoint), checkpoint.training


def differing_sizes(trained: Config, wanted: Config) -> str:
    """Describe the settings that a network's shape depends on and that differ, if any do."""
    first, second = scenario(trained), scenario(wanted)
    return differences(*({key: side[key] for key in _STRUCTURE} for side in (first, second)))


def load_network(config: Config, learned: Path = SHIPPED) -> Network:
    """Load the network that ``solver.init`` names, and check that it fits the scenario."""
    shipped = config.solver.init == "learned"
    name = "the shipped checkpoint" if shipped else f"the checkpoint {config.solver.init}"
    network, training = read_checkpoint(learned if shipped else config.solver.init)
    trained, wanted = scenario(network.config), scenario(config)
    trained_sizes = {key: trained[key] for key in _STRUCTURE}
    wanted_sizes = {key: wanted[key] for key in _STRUCTURE}
    # Fewer users fit, since the network treats the others as absent. That is within its training
    # range only if it was trained on such drops.
    if wanted["system.users"] < trained["system.users"]:
        trained_sizes["system.users"] = wanted["system.users"]
        trained |= trained_sizes if training.get(FEWER_USERS) else {}
    if mismatch := differences(trained_sizes, wanted_sizes):
        command = _training_command(wanted)
        raise InputError(f"{name} does not fit: {mismatch}. Train one with: {command}")
    ranges = ({k: v for k, v in side.items() if k not in _UNTRAINED} for side in (trained, wanted))
    if drift := differences(*ranges):
        warn(f"{name} is used outside its training range: {drift}")
    return network


def _training_command(wanted: Mapping[str, Any]) -> str:
    """Return the command that trains a network for the scenario ``wanted``."""

    def spelled(value: Any) -> Any:
        is_table = isinstance(value, tuple)
        return ";".join(",".join(map(str, row)) for row in value) if is_table else value

    usual = scenario(Config())
    own = {k: spelled(v) for k, v in wanted.items() if v != usual[k] and k not in _UNTRAINED}
    return " ".join(filter(None, ["torchfsim train", flags(own), "--out runs/train"]))
