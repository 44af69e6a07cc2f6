"""What a solve asks of a GPU, as counts on the stand-in for CUDA in tests/. Nothing is timed.

Without arguments it counts the rows of docs/performance.md. Otherwise give the drops and any
settings, as in ``8 solver.method=ao system.power_dbm=0``.
"""

import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

import torchfsim as fs

ROWS = [
    "8 solver.method=ao solver.iterations=6",
    "8 solver.method=ao-refit solver.iterations=6",
    "8 solver.method=ao",
    "8 solver.method=ao-refit",
    "64 solver.method=joint",
]
_ONLY_MEMORY = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "resize_", "detach_")
_READ_BY_HOST = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2")
_CHECKED_BY_HOST = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd")


def _tensors(values: Any) -> list[torch.Tensor]:
    """Return the data of the tensors among ``values``, from under the stand-in's wrappers."""
    return [getattr(x, "host", x) for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


def _bytes(value: torch.Tensor) -> int:
    if value.is_sparse_csr:
        return sum(map(_bytes, (value.values(), value.col_indices(), value.crow_indices())))
    stored = (length for length, step in zip(value.shape, value.stride(), strict=True) if step)
    return math.prod(stored) * value.element_size()


def _changes_device(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if name == "copy_":
        return args[1].dim() > 0 and args[0].is_cpu != args[1].is_cpu
    target = kwargs.get("device") if name == "_to_copy" else None
    return target is not None and (target.type == "cpu") != args[0].is_cpu


@dataclass
class Counts:
    """The totals of the operators that the stand-in reports."""

    launches: int = 0
    waits: int = 0
    traffic: int = 0  # bytes read and written
    double_flops: int = 0  # in matrix products

    def __call__(self, operator: Any, args: Any, kwargs: Any, result: Any) -> None:
        name = operator.overloadpacket.__name__
        if operator.is_view or name.startswith(_ONLY_MEMORY):
            return
        inputs, outputs = _tensors((args, kwargs)), _tensors(result)
        self.launches += 1
        self.waits += name in _READ_BY_HOST + _CHECKED_BY_HOST
        self.waits += _changes_device(name, args, kwargs)
        selects = name in ("index", "index_select", "gather")  # these read only what they write
        self.traffic += sum(map(_bytes, outputs + (outputs if selects else inputs)))
        if name in ("mm", "bmm", "addmm", "baddbmm") and outputs[0].real.dtype == torch.float64:
            left, right = inputs[-2:]
            terms = left.values().numel() / len(left) if left.is_sparse_csr else right.shape[-2]
            self.double_flops += round(outputs[0].numel() * terms * 2 * 4 ** right.is_complex())


def main(rows: list[str]) -> None:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    import stand_in
    from common import header, row

    stand_in.install()
    header("Arguments", "Launches", "Waits", "MB a drop", "float64 Mflop a drop", "Rate")
    for arguments in rows:
        drops, *settings = arguments.split()
        config = fs.Config(run={"drops": int(drops), "device": "cuda"})
        config = config.replace(dict(setting.split("=") for setting in settings))
        stand_in.WATCHERS.append(counts := Counts())
        rates = fs.solve(config).sum_rate
        stand_in.WATCHERS.clear()
        each = (total / 1e6 / len(rates) for total in (counts.traffic, counts.double_flops))
        row(arguments, counts.launches, counts.waits, *each, f"{rates.mean():.2f}")


if __name__ == "__main__":
    main([" ".join(sys.argv[1:])] if sys.argv[1:] else ROWS)
