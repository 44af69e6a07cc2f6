import weakref

import pytest
import torch

import torchfsim as fs
from torchfsim.halving import with_halving

CUSOLVER = "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`"


def test_cusolvers_internal_error_is_tried_again_after_the_memory_is_released(monkeypatch):
    events, held = [], []
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: events.append(held[-1]() is None))

    def attempt(size):
        events.append(size)
        tensor = torch.ones(size)
        held.append(weakref.ref(tensor))
        if size > 2:
            raise RuntimeError(CUSOLVER)
        return "solved"

    assert with_halving(attempt, 9, "one drop") == ("solved", 2)
    assert events == [9, True, 4, True, 2]


@pytest.mark.parametrize(
    ("message", "kind", "said"),
    [(CUSOLVER, fs.RunError, "on one drop .*INTERNAL_ERROR"), ("a bug", RuntimeError, "^a bug$")],
)
def test_a_failure_that_remains_keeps_the_librarys_words(message, kind, said):
    def attempt(size):
        raise RuntimeError(message)

    with pytest.raises(kind, match=said):
        with_halving(attempt, 4, "one drop")
