"""Reading TOML as people save it."""

import codecs
import tomllib
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike, existing_file

_MAX_TOML_BYTES = 2**22


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without a mark: TOML starts with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw.decode("utf-8-sig")


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML file in UTF-8, UTF-16 or UTF-32, with any line endings."""
    file = existing_file(path)
    with file.open("rb") as stream:
        raw = stream.read(_MAX_TOML_BYTES + 1)
    if len(raw) > _MAX_TOML_BYTES:
        raise InputError(
            f"{file} is over {_MAX_TOML_BYTES >> 20} MiB, too large for a settings file"
        )
    try:
        text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{file}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from None
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
