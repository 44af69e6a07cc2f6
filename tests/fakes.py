"""Fake tensors on the meta device raise on a mixed device and on any read by the host."""

from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

# These wait for the device on CUDA: they check an error code, or their result's size is data.
SYNCING = (
    "_local_scalar_dense",
    "nonzero",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "masked_select",
)


class Syncs(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in SYNCING:
            self.seen.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


def fake():
    return FakeTensorMode(allow_non_fake_inputs=True)
