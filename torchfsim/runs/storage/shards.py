"""A shard: one of the equal parts of a run's drops, which can be solved on separate machines."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from torchfsim.errors import InputError, shell_path
from torchfsim.files.disk import read_json

FOLDER_PATTERN = "shard-*-of-*"
_WRITTEN = re.compile(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*")


class Shard(NamedTuple):
    number: int  # counted from 1
    total: int

    @staticmethod
    def checked(given: Any) -> "Shard | None":
        """Return the shard that a user gives as (2, 8) or "2/8", or None for None."""
        if given is None:
            return None
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        match = _WRITTEN.fullmatch(text)
        shard = Shard(*map(int, match.groups())) if match else None
        if shard is None or not 1 <= shard.number <= shard.total:
            raise InputError(
                f"shard = {given!r} must be a part and the number of parts, counted from 1: "
                "--shard 2/8, or shard=(2, 8) in Python"
            )
        return shard

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    @property
    def folder_name(self) -> str:
        return f"shard-{self.number}-of-{self.total}"

    def part_of(self, drops: range) -> range:
        """Return the indices of this shard's drops, given those of the whole run."""
        if self.total > len(drops):
            raise InputError(f"{len(drops)} drops are too few for {self.total} shards")
        start = len(drops) * (self.number - 1) // self.total
        stop = len(drops) * self.number // self.total
        return drops[start:stop]

    def folder_in(self, out: Path, manifest: str) -> Path:
        """Return its folder inside ``out``, or ``out`` itself if that holds a shard already.

        ``manifest`` is the name of the JSON file in which a run or a sweep records its shard.
        """
        is_shard = (out / manifest).is_file() and read_json(out / manifest).get("shard")
        return out if is_shard else out / self.folder_name

    def flags(self, folder: Path) -> str:
        """Return the flags with which a command solves it in that ``folder``."""
        out = folder.parent if folder.name == self.folder_name else folder
        return f"--shard {self} --out {shell_path(out)}"


def check_same_shard(folder: Path, stored: Shard | None, wanted: Shard | None) -> None:
    if stored != wanted:
        held = "all drops" if stored is None else f"shard {stored}"
        asked = "all drops" if wanted is None else f"shard {wanted}"
        raise InputError(f"{folder} holds {held}, and not {asked}; choose another --out")
