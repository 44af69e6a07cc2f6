"""The ``[run]`` section: which drops are solved, and where.

A *drop* is one draw of the channels. ``map``, the two formulas and ``drop_axis`` say how a user's
file of channels is read. A *formula* writes the channel in MATLAB's style, in that file's names.

The tag ``run`` says how a setting tells stored runs apart: by its value (the default), by the
content of the "file" that it names, or not at all ("none"). "reading" counts by value too, but
stays out of folders' names. ``layouts=True`` means that the search for the atoms' starting
positions depends on the setting.
"""

import os
from typing import Annotated, Any

from pydantic import field_validator

from torchfsim.config.base import Section, as_list, one_of
from torchfsim.config.base import setting_beside_the_scenario as setting


class RunSettings(Section):
    drops: int | None = setting(
        None,
        "Drops; unset means all in the file, else 256, or 32 for ao and ao-refit",
        ge=1,
        le=10**8,
    )
    seed: int = setting(
        0, "Seed of the drops and the starting points", ge=0, lt=2**63, layouts=True
    )
    channels: str | tuple[str, ...] | None = setting(
        None, "A file of channels, or a list of files", run="file"
    )
    map: str = setting("", "The file's own names, as in feed=G,user_channel=Hr^H", run="reading")
    formula: str = setting(
        "", "The channel in the file's names, as in Hd' + Hr' * Theta * G", run="reading"
    )
    listener_formula: str = setting(
        "", "The listeners' channel, as in He' * Theta * G", run="reading"
    )
    drop_axis: Annotated[str, one_of(["auto", "first", "last", "none"])] = setting(
        "auto", "Where the file has its drop axis: auto, first, last or none", run="reading"
    )
    chunk: int | None = setting(
        None, "Drops solved at once; unset fits memory", ge=1, le=10**6, run="none"
    )
    device: str = setting("auto", "auto, cpu, cuda or cuda:N", run="none")
    compile: Annotated[str, one_of(["auto", "always", "never"])] = setting(
        "auto", "Fused loops, or torch.compile on a GPU: auto, always or never", run="none"
    )

    @field_validator("channels", mode="before")
    @classmethod
    def _one_or_more_paths(cls, value: Any) -> Any:
        if value is None:
            return None
        paths = [
            os.fspath(path) if isinstance(path, os.PathLike) else path for path in as_list(value)
        ]
        if not paths or not all(isinstance(path, str) and path.strip() for path in paths):
            raise ValueError("must be a path, or a list of paths")
        return paths[0] if len(paths) == 1 else tuple(paths)
