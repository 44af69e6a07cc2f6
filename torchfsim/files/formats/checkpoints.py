"""Networks in safetensors files, with the scenario that they were trained for."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchfsim.config import TAGS, Config, dotted
from torchfsim.errors import InputError, warn
from torchfsim.files.disk import PathLike, atomic, existing_file
from torchfsim.files.formats.config_files import differences
from torchfsim.files.formulas.mapping import flags
from torchfsim.plugins.registry import allow_unregistered
from torchfsim.solvers.starts.network import Network

FORMAT_VERSION = 2
SHIPPED = Path(__file__).parents[2] / "data" / "paper.safetensors"
_SCENARIO = {"system", "surface", "channel"}
_STRUCTURE = [key for key, tags in TAGS.items() if tags.network == "structure"]
_UNTRAINED = [key for key, tags in TAGS.items() if tags.network == "none"]
_PILOTS = ("pilot_patterns", "pilot_power_dbm", "estimator", "coherence_symbols")
_AROUND = ("system.precoder_csi", "surface.phase_error_deg", "surface.position_error_m")
AROUND_THE_SOLVER = (*_AROUND, *(f"channel.{key}" for key in _PILOTS))
FEWER_USERS = "fewer_users"  # in the record of a training that met drops with absent users


def scenario(config: Config) -> dict[str, Any]:
    return dotted(config.model_dump(include=_SCENARIO))


def save_network(
    path: Path,
    network: Network,
    training: Mapping[str, Any],
    extra: Mapping[str, Tensor] | None = None,
) -> None:
    """Write a network with the record of its ``training``, and ``extra`` tensors for resuming."""
    record = {
        "format_version": FORMAT_VERSION if network.rounds else 1,
        "scenario": scenario(network.config),
        "width": network.width,
        "depth": network.depth,
        "training": training,
    }
    tensors = network.state_dict() | {f"extra.{k}": v for k, v in (extra or {}).items()}
    tensors = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    data = safetensors.torch.save(tensors, {"torchfsim": json.dumps(record)})
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def read_checkpoint(path: PathLike) -> tuple[Network, dict[str, Any], dict[str, Tensor]]:
    """Read a network, the record of its training, and the extra tensors."""
    file = existing_file(path)
    try:
        with safetensors.safe_open(file, "pt") as stream:
            record = json.loads((stream.metadata() or {})["torchfsim"])
            tensors = {name: stream.get_tensor(name) for name in list(stream.keys())}
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file} has checkpoint format {record['format_version']}, and this torchfsim "
                f"reads up to {FORMAT_VERSION}; upgrade torchfsim"
            )
        names = [name for name in tensors if name.startswith("extra.")]
        extra = {name.removeprefix("extra."): tensors.pop(name) for name in names}
        width, depth = record["width"], record["depth"]
        if width and (len(tensors["entry.bias"]) != width or depth > len(tensors)):
            raise ValueError("its sizes do not match its weights")
        with allow_unregistered():  # it may have been trained on a user's channel model
            config = Config(**record["scenario"], solver={"method": "joint"})
        network = Network(config, width, depth, len(tensors.get("refocusing.weights", ())))
        network.load_state_dict(tensors)
        training = record["training"]
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, RuntimeError) as error:
        reason = f"no entry {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise InputError(f"{file} is not a whole torchfsim checkpoint ({reason})") from None
    if not all(torch.isfinite(value).all() for value in tensors.values()):
        raise InputError(f"{file} holds weights that are not finite")
    return network, training, extra


def load_network(config: Config, learned: Path = SHIPPED) -> Network:
    """Load the network that ``solver.init`` names, and check that it fits the scenario."""
    shipped = config.solver.init == "learned"
    name = "the shipped checkpoint" if shipped else f"the checkpoint {config.solver.init}"
    network, training, _ = read_checkpoint(learned if shipped else config.solver.init)
    trained, wanted = scenario(network.config), scenario(config)
    sizes = [{key: side[key] for key in _STRUCTURE} for side in (trained, wanted)]
    if wanted["system.users"] < trained["system.users"]:  # the others are absent
        sizes[0]["system.users"] = wanted["system.users"]
        trained |= sizes[0] if training.get(FEWER_USERS) else {}
    if mismatch := differences(*sizes):
        command = _training_command(wanted)
        raise InputError(f"{name} does not fit: {mismatch}. Train one with: {command}")
    ranges = ({k: v for k, v in side.items() if k not in _UNTRAINED} for side in (trained, wanted))
    if drift := differences(*ranges):
        warn(f"{name} is used outside its training range: {drift}")
    return network


def _training_command(wanted: Mapping[str, Any]) -> str:
    def spelled(value: Any) -> Any:
        is_table = isinstance(value, tuple)
        return ";".join(",".join(map(str, row)) for row in value) if is_table else value

    usual = scenario(Config())
    own = {k: spelled(v) for k, v in wanted.items() if v != usual[k] and k not in _UNTRAINED}
    return " ".join(filter(None, ["torchfsim train", flags(own), "--out runs/train"]))
