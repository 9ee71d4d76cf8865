"""Mahimahi's traces: one integer a line, a millisecond at which a packet may leave."""

import itertools
import re
from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from anabranch.emulator.links.capacity import Chances
from anabranch.emulator.traces import cells, columns, units
from anabranch.emulator.traces.cells import Line
from anabranch.emulator.traces.spec import DOWNLINK, Notes, TraceSpec, counted
from anabranch.emulator.traces.timeline import GAP_SECONDS, LONGEST, describe_gap

_DIGITS = 15
_CHANCE = re.compile(rf'\s*+"?([0-9]{{1,{_DIGITS}}})"?[\s,;]*+')
_PAIR = re.compile(r'\s*+"?[0-9]++"?\s*[,;\t]\s*+"?[0-9]')


def first_chance(opening: Sequence[Line]) -> int | None:
    """Where the first value is, if that is a lone integer. A title may come before."""
    for i, (_, text) in enumerate(opening):
        if _CHANCE.fullmatch(text):
            # A table whose first rate is missing begins in the same way.
            pairs = sum(bool(_PAIR.match(later)) for _, later in opening[i:])
            return None if 2 * pairs >= len(opening) - i else i
        if cells.is_row(text) and not text.strip(cells.BLANK)[0].isalpha():
            break
    return None


def read_mahimahi(
    opening: Sequence[Line], rest: Iterator[Line], spec: TraceSpec, notes: Notes
) -> Chances:
    first = first_chance(opening) or 0
    unit = _unit([text for _, text in opening[:first]], spec)
    times = _integers(itertools.chain(opening[first:], rest))
    if times[-1] * unit.scale > LONGEST:
        raise ValueError("its times span centuries: check time_unit")
    view = np.frombuffer(times, dtype=np.int64)
    if unit != units.MILLISECOND:
        view[:] = np.rint(view * (unit.scale * 1000))
    if not times[-1]:
        raise ValueError("a Mahimahi trace repeats after its last line, which must be above 0")
    notes.took = f"a Mahimahi trace of {counted(len(times), 'packet')}, times in {unit.name}"
    waits = np.empty_like(view)
    waits[0] = view[0]
    np.subtract(view[1:], view[:-1], out=waits[1:])
    if count := int((waits > GAP_SECONDS * 1000).sum()):
        length = int(waits[worst := int(waits.argmax())])
        gap = describe_gap((times[worst] - length) / 1000, length / 1000, count)
        notes.warn(f"{gap}: nothing passes in it")
    if spec.file.endswith(".down"):
        notes.warn(f"by its name, it {DOWNLINK}")
    return Chances(times)


def _unit(above: Sequence[str], spec: TraceSpec) -> units.Unit:
    heading = above[-1].strip(cells.BLANK + "#%") if above else ""
    if len(heading.split()) > 2:
        heading = ""  # a title
    if spec.unit or (columns.is_rate(heading) and units.stated_rate_unit(heading)):
        raise ValueError("it has rates but no times: put a column of times before them")
    if spec.time_unit:
        return units.time_unit(spec.time_unit) or units.MILLISECOND
    stated = units.stated_time_unit(heading) if columns.is_time(heading) else None
    return stated or units.only(units.units_in_prose(above)[0], "time_unit") or units.MILLISECOND


def _integers(lines: Iterator[Line]) -> "array[int]":
    times, last = array("q"), 0
    for number, text in lines:
        if text.isdecimal() and len(text) <= _DIGITS:
            time = int(text)
        elif match := _CHANCE.fullmatch(text):
            time = int(match[1])
        elif not cells.is_row(text):
            continue
        else:
            raise ValueError(
                f"line {number}: {text[:40]!r} is not a whole number of milliseconds, "
                "as each line of a Mahimahi trace must be"
            )
        if time < last:
            raise ValueError(
                f"line {number}: time goes backwards. A lone column is read as Mahimahi's "
                "milliseconds: if these are rates, put a column of times before them"
            )
        times.append(last := time)
    return times
