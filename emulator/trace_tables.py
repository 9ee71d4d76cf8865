"""Rate logs in columns: two bare ones, or a CSV whose headings name the time and the rate."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from anabranch.emulator import trace_cells as cells

Sample = tuple[float, float]  # seconds, and bytes a second
Line = tuple[int, str]  # its number, and its text

LOOK_AHEAD = 40  # lines in which the separator and the headings are found
SWAP_SECONDS = 2.0  # by which a row may be out of order, as those around a handover are
SERIAL_DATES = (36_000, 73_000)  # days, as a spreadsheet counts this century
MBIT, KBIT = 125_000.0, 125.0  # bytes a second
GNETTRACK = {"operatorname", "networkmode", "dlbitrate", "ulbitrate"}  # its rates are in kbit/s

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_LIKE = {
    "time": re.compile(r"time(?!diff|zone)|date|epoch|^(t|ts|sec|secs|seconds|s|ms)$"),
    "rate": re.compile(r"rate|tput|throughput|goodput|bandwidth|capacity|bps|bits|^bw"),
}


@dataclass(frozen=True, slots=True)
class _Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def values(self) -> int:
        """How many cells hold a number or a time. A lone one makes no sample, and counts as 0."""
        pointed = (cell.replace(",", ".") for cell in self.cells if not cell.endswith(","))
        count = sum((cells.number(cell), cells.moment(cell)) != (None, None) for cell in pointed)
        return count if count > 1 else 0


def table_samples(
    lines: Iterator[Line],
    time: str | None,
    rate: str | None,
    unit: str | None,
    time_unit: str | None,
) -> list[Sample]:
    """Samples in order of time. A `ValueError` says what is wrong or ambiguous."""
    opening = list(itertools.islice(lines, LOOK_AHEAD))
    separator = _separator(opening)
    first_rows = list(_rows(opening, separator))
    headings, start = _headings(first_rows)
    at, of = _columns(headings, time, rate)
    scale = _rate_scale(headings, of, unit)
    rows = (row for row in _rows(itertools.chain(opening, lines), separator) if row.line >= start)
    # Logs that were joined end to end repeat their headings.
    picked = [
        _Row(row.line, [row[at], row[of]])
        for row in _no_wider(rows, len(headings) or 2)
        if row.cells != headings and not {row[at].lower(), row[of].lower()} & cells.MISSING
    ]
    if not picked:
        raise ValueError("no row has both a time and a rate: check the columns")
    if any(_DECIMAL_COMMA.fullmatch(cell) for row in first_rows for cell in row.cells):
        _refuse_thousands(picked, 1, ".")
    stated = cells.stated_time_unit(headings[at]) if headings else None
    times = _times(picked, cells.TIME_UNITS[time_unit] if time_unit else stated)
    samples = zip(times, (value * scale for value in _rates(picked)), strict=True)
    return sorted(samples, key=lambda sample: sample[0])


def _rows(lines: Iterable[Line], separator: str) -> Iterator[_Row]:
    for number, written in lines:
        line = unicodedata.normalize("NFKC", written)
        try:
            parts = line.split() if separator == " " else _split(line, separator)
        except csv.Error as error:
            raise ValueError(f"line {number} is not a row of a table: {error}") from None
        yield _Row(number, [part.strip() for part in parts])


def _no_wider(rows: Iterable[_Row], columns: int) -> Iterator[_Row]:
    for row in rows:
        if any(row.cells[columns:]):
            raise ValueError(
                f"line {row.line} has more cells than the {columns} columns: "
                "write numbers with a decimal point and no grouping"
            )
        yield row


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _separator(opening: Sequence[Line]) -> str:
    """The one that finds the most values. A comma loses a tie: it may be a decimal mark."""
    counts = {mark: sum(row.values for row in _rows(opening, mark)) for mark in "\t;| ,"}
    if not any(counts.values()):
        raise ValueError(
            "found no rows with a time and a rate. A trace is a Mahimahi file, two columns of "
            "seconds and Mbit/s, a CSV with headings, or the output of `iperf3 --json`; "
            "write dates like 2024-01-31T12:00:00"
        )
    return max(counts, key=lambda mark: counts[mark])


def _headings(rows: Sequence[_Row]) -> tuple[list[str], int]:
    """The headings, if any, and the line at which values begin. A title above them is skipped."""
    first = next(row for row in rows if row.values)
    filled = sum(map(bool, first.cells))
    above = [row for row in rows if row.line < first.line and sum(map(bool, row.cells)) > 1]
    worded = [row for row in above if not any(cells.number(cell) is not None for cell in row.cells)]
    if fitting := [row for row in worded if len(row.cells) >= filled]:
        headings = max(reversed(fitting), key=lambda row: sum(map(_is_heading, row.cells)))
        return headings.cells, headings.line + 1
    if worded or filled > 2:
        raise ValueError(
            f"line {first.line} has {filled} columns, and no line above names each: which are the "
            "time and the rate? Keep only those two, or give each column a heading"
        )
    return [], first.line


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _is_heading(cell: str) -> bool:
    return any(pattern.search(_plain(cell)) for pattern in _LIKE.values())


def _columns(headings: Sequence[str], time: str | None, rate: str | None) -> tuple[int, int]:
    if not headings:
        if time or rate:
            raise ValueError("it has no headings to look for time and rate in: leave those out")
        return 0, 1
    at, of = _column(headings, "time", time), _column(headings, "rate", rate)
    if at == of:
        raise ValueError(f"{headings[at]!r} cannot be both the time and the rate: name two columns")
    return at, of


def _column(headings: Sequence[str], key: str, name: str | None) -> int:
    if name is None:
        found = [i for i, heading in enumerate(headings) if _LIKE[key].search(_plain(heading))]
    else:
        found = [i for i, heading in enumerate(headings) if heading == name]
        found = found or [i for i, each in enumerate(headings) if _plain(each) == _plain(name)]
    if len(found) == 1:
        return found[0]
    choices = ", ".join([headings[i] for i in found] or headings)[:500]
    if name is None:
        raise ValueError(f'which column is the {key}? Set {key} = "…" to one of: {choices}')
    count = "several columns are" if found else "no column is"
    raise ValueError(f"{count} named {name!r}: there are {choices}")


def _rate_scale(headings: Sequence[str], column: int, unit: str | None) -> float:
    if unit and (scale := cells.rate_unit(unit)):
        return scale
    if not headings:
        return MBIT
    if scale := cells.stated_rate_unit(headings[column]):
        return scale
    if {*map(_plain, headings)} >= GNETTRACK:
        return KBIT
    raise ValueError(f'in which unit is {headings[column]!r}? Set unit = "Mbit/s", or "kbit/s"')


def _refuse_thousands(rows: Sequence[_Row], column: int, mark: str) -> None:
    """Object unless some cell of the column shows that `mark` does not group thousands."""
    marked = [row for row in rows if mark in row[column]]
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", row[column]) for row in marked):
        raise ValueError(
            f"line {marked[0].line}: is the {mark!r} in {marked[0][column]!r} a decimal mark or "
            "for thousands? Save all numbers with a decimal point and no grouping"
        )


def _pointed(rows: Sequence[_Row], column: int) -> list[str]:
    """A column with points for decimal commas."""
    _refuse_thousands(rows, column, ",")
    return [row[column].replace(",", ".") for row in rows]


def _rates(rows: Sequence[_Row]) -> Iterator[float]:
    for row, cell in zip(rows, _pointed(rows, 1), strict=True):
        value = cells.number(cell)
        if value is None or value < 0:
            raise ValueError(
                f"line {row.line}: {row[1][:40]!r} is not a rate: write a plain number, 0 or more"
            )
        yield value


def _times(rows: Sequence[_Row], unit: float | None) -> list[float]:
    texts = _pointed(rows, 0)
    first = cells.number(texts[0])
    read, scale = (cells.moment, 1.0) if first is None else (cells.number, unit)
    scale = scale or cells.epoch_unit(first or 0.0)
    times: list[float] = []
    for row, text in zip(rows, texts, strict=True):
        if (value := read(text)) is None:
            raise ValueError(
                f"line {row.line}: {row[0][:40]!r} is not a time: write seconds, or dates like "
                "2024-01-31T12:00:00, the same way in every row"
            )
        times.append(value * scale)
    _check_order(rows, times)
    if (
        not unit
        and SERIAL_DATES[0] < times[0] < SERIAL_DATES[1]
        and 0 < max(times) - min(times) < 1
    ):
        raise ValueError(f"is {texts[0]} seconds, or a spreadsheet's days? Set time_unit to s or d")
    return times


def _check_order(rows: Sequence[_Row], times: Sequence[float]) -> None:
    """Either order will do, with neighbours swapped. A long jump is a clock that began again."""
    way = -1 if times[0] == max(times) and times[-1] == min(times) else 1
    slack = min(SWAP_SECONDS, (max(times) - min(times)) / 4)
    for row, (before, time) in zip(rows[1:], itertools.pairwise(times), strict=True):
        if (before - time) * way > slack:
            raise ValueError(f"line {row.line}: time jumps back; sort the rows, or split the file")
