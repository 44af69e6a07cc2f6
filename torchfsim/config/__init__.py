"""Validated settings. Every default is the paper's, or a decision listed in docs/model.md."""

from torchfsim.config.base import canonical_key, describe, dotted
from torchfsim.config.system import SPEED_OF_LIGHT
from torchfsim.config.whole import SETTINGS, TAGS, Config, is_setting, section, unknown_setting

__all__ = [
    "SETTINGS",
    "SPEED_OF_LIGHT",
    "TAGS",
    "Config",
    "canonical_key",
    "describe",
    "dotted",
    "is_setting",
    "section",
    "unknown_setting",
]
