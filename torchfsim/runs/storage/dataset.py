"""A run's solved drops as a torch data set."""

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchfsim.files.disk import PathLike
from torchfsim.records import broadcast
from torchfsim.runs.storage.store import Store, open_run

_KEPT = ("positions", "phases", "precoder", "sum_rate")


class RunDataset(Dataset[dict[str, Tensor]]):
    """The successful drops of a run, held in memory.

    An item has the drop's channel arrays, named as in ``Channels``, and its ``positions`` [L, N, 3]
    in metres, ``phases`` [L, N] in radians, ``precoder`` [M, K] in √W, ``sum_rate`` in bit/s/Hz and
    ``drop`` index. There are L layers of N atoms, M antennas and K users. With D streams for each
    user the precoder is [M, K·D], and with F subcarriers [F, M, K·D]. ``config`` is the run's.

    Args:
        run: The folder of a finished run.
    """

    def __init__(self, run: PathLike) -> None:
        store = open_run(run)
        parts = [_successful_drops(store, span) for span in store.spans()]
        self.config = store.config
        self.arrays = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def __len__(self) -> int:
        return len(self.arrays["drop"])

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return {name: value[index] for name, value in self.arrays.items()}


def _successful_drops(store: Store, span: range) -> dict[str, Tensor]:
    """Return the channels, designs and indices of the successful drops in one stored ``span``."""
    result = store.result(span)
    arrays = store.channels(span).tensors() | {name: getattr(result, name) for name in _KEPT}
    arrays["drop"] = torch.arange(span.start, span.stop)
    return {name: broadcast(value, len(span))[result.ok] for name, value in arrays.items()}
