"""Read TOML in the encodings that editors produce."""

import codecs
import re
import tomllib
from typing import Any

from torchfsim.errors import InputError
from torchfsim.files.disk import PathLike, existing_file

_MAX_TOML_BYTES = 2**22
_STRING_OR_COMMENT = re.compile(
    r"""(\"\"\"(?:\\.|[^\\])*?\"{3,5}|'''.*?'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)""",
    re.DOTALL,
)
# Spaces that editors and web pages put in. The last is a no-break space in a Windows code page.
_UNICODE_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff\udca0]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without a mark: TOML starts with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw.decode("utf-8-sig", "surrogateescape")


def _cleaned(text: str) -> str:
    """Remove comments and normalise spaces, so that a legacy code page cannot matter there."""
    parts = _STRING_OR_COMMENT.split(text.replace("\r\n", "\n").replace("\r", "\n"))
    parts[::2] = [_UNICODE_SPACE.sub(" ", part) for part in parts[::2]]
    parts[1::2] = ["" if part.startswith("#") else part for part in parts[1::2]]
    return "".join(parts)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32, with any line endings."""
    file = existing_file(path)
    with file.open("rb") as stream:
        raw = stream.read(_MAX_TOML_BYTES + 1)
    if len(raw) > _MAX_TOML_BYTES:
        raise InputError(
            f"{file} is over {_MAX_TOML_BYTES >> 20} MiB, too large for a settings file"
        )
    try:
        text = _cleaned(_decode(raw))
    except UnicodeDecodeError:
        raise InputError(f"{file} is not UTF-8, UTF-16 or UTF-32 text; save it as UTF-8") from None
    if found := _UNDECODED.search(text):  # in a name or a value, a code page would be a guess
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{file}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{file} is not valid TOML: {error}") from None
