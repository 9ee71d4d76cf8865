"""Recordings of a link's capacity. The format is recognised by content, not by name."""

import functools
import itertools
import logging
import os
import re
import statistics
from array import array
from collections.abc import Iterator, Sequence

import msgspec

from anabranch.config import Duration, Section
from anabranch.emulator.capacity import Chances, Steps
from anabranch.emulator.trace_cells import TIME_UNITS, is_comment, rate_unit
from anabranch.emulator.trace_tables import LOOK_AHEAD, Line, Sample, table_samples
from anabranch.errors import ConfigError
from anabranch.models import FASTEST
from anabranch.text import printable, read_text
from anabranch.units import format_duration

MAX_TRACE_SIZE = 100_000_000  # bytes: an hour of Mahimahi lines at 40 Mbit/s
# A gap is long when it is both: a few missed samples are normal for a phone's logger.
GAP_SECONDS = 5.0
GAP_INTERVALS = 10  # times the usual interval between samples

_CHANCE = re.compile(r'\s*"?([0-9]{1,15})"?[\s,;]*+')

logger = logging.getLogger(__name__)


class TraceSpec(Section, frozen=True, kw_only=True):
    file: str
    time: str | None = None  # the name of a column
    rate: str | None = None  # the name of a column
    unit: str | None = None  # of the rates, like "Mbit/s"
    time_unit: str | None = None  # of times that are plain numbers
    offset: Duration = Duration(0.0)

    def __post_init__(self) -> None:
        if self.unit is not None and rate_unit(self.unit) is None:
            raise ValueError(f"{self.unit[:40]!r} is not a unit: write Mbit/s, kbit/s or MB/s")
        if self.time_unit is not None and self.time_unit not in TIME_UNITS:
            raise ValueError(f"time_unit must be one of {', '.join(TIME_UNITS)}")


def load_trace(spec: TraceSpec) -> Steps | Chances:
    """The whole recording, whatever `spec.offset` is. An unchanged file is read only once."""
    try:
        status = os.stat(spec.file)
    except OSError:
        return _read(spec)
    whole = msgspec.structs.replace(spec, offset=Duration(0.0))
    return _remembered(whole, status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=64)
def _remembered(spec: TraceSpec, *_version: int) -> Steps | Chances:
    return _read(spec)


def _read(spec: TraceSpec) -> Steps | Chances:
    text = read_text(spec.file, limit=MAX_TRACE_SIZE)
    try:
        if text.lstrip().startswith("{"):
            return _steps(spec.file, *_iperf3(text))
        if not spec.rate and (chances := _lone_column(text)):
            return _mahimahi(spec.file, chances)
        samples = table_samples(_lines(text), spec.time, spec.rate, spec.unit, spec.time_unit)
        return _steps(spec.file, samples)
    except ValueError as error:
        raise ConfigError(f"{spec.file}: {error}") from None


def _lines(text: str) -> Iterator[Line]:
    """Numbered lines, without blank ones and comments."""
    for number, match in enumerate(re.finditer(r"(?m)^.*", text), 1):
        line = match[0]
        if line.strip(' \t,;"\N{NO-BREAK SPACE}') and not is_comment(line):
            yield number, line


def _lone_column(text: str) -> Iterator[Line] | None:
    """The lines from the first with a value, if that is a lone integer. A title may come before."""
    lines = _lines(text)
    for number, line in itertools.islice(lines, LOOK_AHEAD):
        if _CHANCE.fullmatch(line):
            return itertools.chain([(number, line)], lines)
        if not line.strip(' \t"')[0].isalpha():
            break
    return None


def _mahimahi(file: str, lines: Iterator[Line]) -> Chances:
    times = array("q")
    for number, line in lines:
        if not (match := _CHANCE.fullmatch(line)):
            raise ValueError(
                f"line {number}: {line[:40]!r} is not a whole number of milliseconds, "
                "as each line of a Mahimahi trace must be"
            )
        time = int(match[1])
        if times and time < times[-1]:
            raise ValueError(
                f"line {number}: time goes backwards. A lone column is read as Mahimahi's "
                "milliseconds: if these are rates, put a column of times before them"
            )
        times.append(time)
    if not times[-1]:
        raise ValueError("a Mahimahi trace repeats after its last line, which must be above 0")
    start, end = max(
        itertools.pairwise(itertools.chain([0], times)), key=lambda two: two[1] - two[0]
    )
    if end - start > GAP_SECONDS * 1000:
        _report_gap(file, start / 1000, end / 1000, "nothing passes in it")
    return Chances(times)


class _Interval(msgspec.Struct):
    start: float
    end: float
    bits_per_second: float
    omitted: bool = False


class _Intervals(msgspec.Struct):
    sum: _Interval


class _Iperf3(msgspec.Struct):
    intervals: list[_Intervals]
    error: str = ""
    server_output_json: "_Iperf3 | None" = None


def _iperf3(text: str) -> tuple[list[Sample], float]:
    try:
        report = msgspec.json.decode(text, type=_Iperf3)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"not the output of one `iperf3 --json` ({error})") from None
    # A client counts what enters its socket's buffer; the server counts what got through.
    intervals = [each.sum for each in (report.server_output_json or report).intervals]
    kept = [each for each in intervals if not each.omitted and each.end > each.start]
    if not kept:
        raise ValueError(f"iperf3 recorded no intervals ({report.error[:200] or 'run it again'})")
    # iperf3's clock starts again after --omit, so lay the intervals end to end.
    *starts, end = itertools.accumulate((each.end - each.start for each in kept), initial=0.0)
    return [(at, each.bits_per_second / 8) for at, each in zip(starts, kept, strict=True)], end


def _steps(file: str, samples: Sequence[Sample], end: float | None = None) -> Steps:
    """Each rate holds until the next sample, so of samples with one time the last counts."""
    latest = dict(samples)
    times = [time - samples[0][0] for time in latest]
    rates = list(latest.values())
    if not all(0 <= rate <= FASTEST for rate in rates):
        raise ValueError("its rates are not all from 0 to 1 Tbit/s: check the column and the unit")
    if not any(rates):
        raise ValueError("every rate is 0, so the link would carry nothing: check the column")
    gaps = [later - time for time, later in itertools.pairwise(times)] or [1.0]
    usual, longest = statistics.median_low(gaps), max(gaps)
    if longest > max(GAP_SECONDS, GAP_INTERVALS * usual):
        start = times[gaps.index(longest)]
        _report_gap(file, start, start + longest, "the last rate holds through it")
    return Steps([*times, end or times[-1] + usual], rates)


def _report_gap(file: str, start: float, end: float, effect: str) -> None:
    length, place = format_duration(end - start), format_duration(start)
    logger.warning("%s has a gap of %s, %s in: %s", printable(file), length, place, effect)
