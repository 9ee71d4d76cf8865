"""The cells of a rate log: numbers, times and the units that a heading states."""

import math
import re
from datetime import UTC, datetime

from anabranch.errors import ConfigError
from anabranch.units import parse_rate

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "d": 86400.0}
MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-./](\d\d?)[-./](\d\d?)[T_ ]+(\d\d?)[:.](\d\d)[:.](\d\d)(.*)", re.I)
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_RATE_UNIT = re.compile(r"(?<![a-z])([kmg]?)(bits?|bytes?|b)(?:ps|[/_]s(?:ec)?)(?![a-z])", re.I)
_TIME_UNIT = re.compile(r"(?<![a-z])(s|ms|us|ns)(?![a-z])")
_SPREADSHEET_ERROR = re.compile(r"#(N/A\b|[A-Z/0]+[!?])")  # #DIV/0!, #NAME?, #WERT!


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line)


def number(cell: str) -> float | None:
    """The finite value of a cell whose decimal mark is a point, or None."""
    if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell)):
        return value
    return None


def moment(cell: str) -> float | None:
    """Seconds in an ISO 8601 time, G-NetTrack's `2019.12.16_12.27.05` or `12:27:05`, or None."""
    if clock := _CLOCK.fullmatch(cell):
        return float(clock[1]) * 3600 + float(clock[2]) * 60 + float(clock[3])
    if not (date := _DATE.fullmatch(cell)):
        return None
    *fields, rest = date.groups()
    zone = rest.upper().replace(" ", "").replace("UTC", "Z")
    try:
        time = datetime.fromisoformat("{}-{:0>2}-{:0>2}T{:0>2}:{}:{}".format(*fields) + zone)
    except ValueError:
        return None
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def rate_unit(text: str) -> float | None:
    """Bytes a second in one `Mbit/s`, or None if `text` is no such unit."""
    try:
        return None if text.strip()[:1] in "0123456789." else parse_rate(f"1{text}")
    except ConfigError:
        return None


def stated_rate_unit(heading: str) -> float | None:
    """The unit in a heading like `Rate (Mbit/s)` or `ul_kbps`."""
    if not (match := _RATE_UNIT.search(heading)):
        return None
    in_bytes = match[2].lower().startswith("byte") or (match[2] == "B" and not heading.isupper())
    return rate_unit(match[1] + ("B/s" if in_bytes else "bit/s"))


def stated_time_unit(heading: str) -> float | None:
    """The unit in a heading like `time_ms`."""
    match = _TIME_UNIT.search(heading.lower())
    return TIME_UNITS[match[1]] if match else None


def epoch_unit(time: float) -> float:
    """The unit that puts a plain number between 2001 and 2286, or else seconds."""
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if 1e9 <= time * unit < 1e10), 1.0)
