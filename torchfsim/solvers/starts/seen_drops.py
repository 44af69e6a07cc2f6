"""Recognising the drops that a network was trained on, wherever they turn up again."""

import base64

import numpy as np
import torch
from torch import Tensor

from torchfsim.errors import warn
from torchfsim.model.scenario.channels import LISTENER_ARRAY, Channels
from torchfsim.records import broadcast

_ATTRIBUTE = "_torchfsim_seen_drops"  # of a module; not a buffer, which would enter its state_dict
_MIXER = 0x9E3779B1  # odd, so that each entry's place changes the sum


def signatures(channels: Channels) -> Tensor:
    """Return each drop's hash [B], from the users' coefficients in single precision."""
    total = torch.zeros(len(channels), dtype=torch.long, device=channels.device)
    for name, value in channels.tensors().items():
        if name in LISTENER_ARRAY:  # whose keys are the users' arrays
            reals = torch.view_as_real(value.detach().to(torch.complex64).resolve_conj())
            bits = reals.flatten(1).contiguous().view(torch.int32).long()
            places = 1 + _MIXER * torch.arange(bits.shape[1], device=bits.device)
            total += broadcast((bits * places).sum(1), len(channels))
    return total


def seen_by(network: object) -> Tensor:
    """Return the ``signatures`` of the stored drops that the ``network`` was trained on."""
    return getattr(network, _ATTRIBUTE, torch.zeros(0, dtype=torch.long))


def mark(network: torch.nn.Module, seen: Tensor) -> None:
    """Add ``seen`` to the drops that the ``network`` has been trained on."""
    if len(seen):
        setattr(network, _ATTRIBUTE, torch.cat([seen_by(network), seen.cpu()]).unique())


def as_text(seen: Tensor) -> str:
    return base64.b64encode(seen.numpy().astype("<i8").tobytes()).decode()


def from_text(text: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(base64.b64decode(text), "<i8").astype(np.int64))


def warn_if_seen(network: object, channels: Channels) -> None:
    seen = seen_by(network)
    if len(seen) and torch.isin(signatures(channels).cpu(), seen).any():
        warn(
            "the start is scored on drops that it was trained or validated on, which flatters it; "
            "use another run.seed, or other channels"
        )
