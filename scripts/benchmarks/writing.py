"""What the host spends on each drop of a large chunk: its file, and its part of the report."""

import tempfile
import time
from pathlib import Path

import torch
from common import JOINT, OUT, header, row

import torchfsim as fs
from torchfsim.records import take
from torchfsim.runs.reporting.aggregator import Aggregator
from torchfsim.runs.storage.store import Store, from_arrays, to_arrays

DROPS, CHUNKS = 16384, 8

torch.set_num_threads(1)
OUT.mkdir(parents=True, exist_ok=True)
config = JOINT.replace({"solver.effort": "quick", "run.drops": 256})
arrays = to_arrays(take(fs.solve(config), torch.arange(DROPS) % 256), None)
config = config.replace({"run.drops": DROPS * CHUNKS, "run.chunk": DROPS})
with tempfile.TemporaryDirectory(dir=OUT) as folder:
    store = Store(Path(folder), config, {})
    spans = list(store.spans())
    totals = Aggregator(store, spans)
    began = time.perf_counter()
    for span in spans:
        store.write(span, arrays)
    written = time.perf_counter()
    for span in spans:
        totals.add(span, from_arrays(arrays, DROPS))
    totals.finish()
    seconds = written - began, time.perf_counter() - written
header("µs a drop for the chunk's file", "for the report")
row(*(1e6 * part / store.drops for part in seconds))
