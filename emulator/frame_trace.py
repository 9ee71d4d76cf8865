"""An encoder's frame times and sizes: Syncodecs' five columns, or a table of time and size."""

import re
from dataclasses import dataclass

from anabranch.emulator.trace_cells import MISSING, is_comment, number, stated_time_unit
from anabranch.errors import ConfigError
from anabranch.text import read_text

MAX_SIZE = 50_000_000  # bytes: ten hours of Syncodecs lines at 30 frames a second
LARGEST_FRAME = 1e9  # bytes
_SYNCODECS_COLUMNS = 5  # number, type, unused, time, size
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 14.220: thousands, or a fraction?
_SCALED = re.compile(r"(?<![a-z])([km]i?(b|bytes?|bits?)|bits?)(?![a-z])")


@dataclass(frozen=True, slots=True)
class _Columns:
    time: int
    size: int
    count: int
    unit: float = 1.0  # seconds


def read_frames(file: str) -> list[tuple[float, int]]:
    """Seconds since the first frame, and bytes. There are at least two, at different times."""
    frames: list[tuple[float, int]] = []
    columns = None
    for line_number, line in enumerate(read_text(file, limit=MAX_SIZE).split("\n"), 1):
        cells = _cells(line)
        if not cells or is_comment(cells[0]):
            continue
        try:
            if columns is None and _is_heading(cells):
                columns = _named(cells)
                continue
            columns = columns or _unnamed(cells)
            frames.append(_frame(cells, columns, frames[-1][0] if frames else None))
        except ValueError as error:
            raise ConfigError(f"{file}, line {line_number}: {error}") from None
    if not frames or frames[-1][0] - frames[0][0] < 1e-6:
        raise ConfigError(f"{file} needs at least two frames, each a line with a time and a size")
    return [(time - frames[0][0], size) for time, size in frames]


def _cells(line: str) -> list[str]:
    # With spaces between the cells, a comma inside one is a decimal mark.
    spaced = re.search(r"\d\s+[^\s,]", line)
    separator = next((mark for mark in ";\t|" if mark in line), None)
    if separator is None and "," in line and not spaced:
        separator = ","
    cells = [cell.strip().strip('"').strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(cell: str) -> float | None:
    return number(cell.replace(",", "."))


def _is_heading(cells: list[str]) -> bool:
    """Whether these are headings or a title, like `Camera 2`, and not a frame with a bad cell."""
    numbers = sum(_value(cell) is not None for cell in cells)
    return not numbers or (numbers == 1 and cells[0].isalpha() and cells[0].lower() not in MISSING)


def _named(headings: list[str]) -> _Columns | None:
    names = [heading.lower() for heading in headings]
    times = [i for i, name in enumerate(names) if re.search("time|[pd]ts|second", name)]
    sizes = [i for i, name in enumerate(names) if re.search("size|bytes|length", name)]
    if not times or not sizes or times[0] == sizes[0]:
        return None
    if _SCALED.search(names[sizes[0]]):
        raise ValueError(f"the column {headings[sizes[0]][:40]!r} is not in bytes: convert it")
    return _Columns(times[0], sizes[0], len(names), stated_time_unit(names[times[0]]) or 1.0)


def _unnamed(cells: list[str]) -> _Columns:
    if len(cells) not in (2, _SYNCODECS_COLUMNS):
        raise ValueError(
            "cannot tell which column is which: give two, seconds and bytes, "
            "or put the headings time and size above them"
        )
    return _Columns(len(cells) - 2, len(cells) - 1, len(cells))


def _frame(cells: list[str], columns: _Columns, previous: float | None) -> tuple[float, int]:
    if len(cells) <= max(columns.time, columns.size):
        raise ValueError("a frame's time or size is missing: complete or remove the line")
    if len(cells) > columns.count:
        raise ValueError("there are more cells than columns: write sizes with no separator")
    time, size = _value(cells[columns.time]), _value(cells[columns.size])
    if time is None:
        raise ValueError(f"{cells[columns.time][:40]!r} is not a time: write seconds, like 0.033")
    whole = size is not None and size % 1 == 0 and not _GROUPED.fullmatch(cells[columns.size])
    if size is None or not whole or not 0 < size <= LARGEST_FRAME:
        raise ValueError(f"{cells[columns.size][:40]!r} is not a size: write bytes, like 14220")
    time *= columns.unit
    if previous is not None and time < previous:
        raise ValueError("the time goes backwards: sort the frames, or export decoding times")
    return time, int(size)
