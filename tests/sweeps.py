"""Small sweeps for the tests of figures and tables."""

import csv
from pathlib import Path

import torchfsim as fs

STORED = Path(__file__).parent / "stored"
SMALL = """
surface = { layers = 2, columns = 2, rows = 2 }
run = { drops = 5 }
"""


def solved(folder, text):
    (folder / "s.toml").write_text(SMALL + text, encoding="utf-8")
    fs.sweep(folder / "s.toml", folder / "out")
    return folder / "out"


def rows(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))
