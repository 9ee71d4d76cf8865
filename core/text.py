"""Text from outside: files as people save them, and strings that must stay inert."""

import codecs
import os

from anabranch.errors import ConfigError, reason
from anabranch.units import format_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], *, limit: int) -> str:
    """A user's file of at most `limit` bytes, in any Unicode encoding, with `\\n` line ends."""
    try:
        with open(path, "rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {reason(error)}") from None
    if len(raw) > limit:
        raise ConfigError(f"{path} is larger than {format_size(limit)}: is it the right file?")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero half of its first, ASCII, character.
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if raw[:1] == b"\0" else "utf-8"


def printable(text: str) -> str:
    """`text` with control characters escaped, so that it cannot steer a terminal or forge a log."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in text
    )
