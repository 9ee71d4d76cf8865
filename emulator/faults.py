"""Scripted faults: a link's `[[links.faults]]` tables, and what they mean at any time."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from anabranch.config import Duration, Rate, Section
from anabranch.emulator.capacity import Capacity, Spliced, Steady
from anabranch.models import check_rate


class _Span(Section, frozen=True, kw_only=True, tag_field="kind"):
    at: Duration
    until: Duration | None = None  # for good, if absent

    def __post_init__(self) -> None:
        if self.end <= self.at:
            raise ValueError("until must be later than at: both count from the start")

    @property
    def end(self) -> float:
        return math.inf if self.until is None else self.until


class Silence(_Span, frozen=True, kw_only=True, tag="silence"):
    """Nothing passes either way, and neither end is told."""


class RateChange(_Span, frozen=True, kw_only=True, tag="rate"):
    """This mean rate replaces the link's own. Of two that overlap, the later to begin holds."""

    rate: Rate

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate(self.rate)


class Reset(Section, frozen=True, kw_only=True, tag_field="kind", tag="reset"):
    """Every TCP connection on the link is reset. New ones work."""

    at: Duration


Fault = Silence | RateChange | Reset


class Script:
    def __init__(self, faults: Sequence[Fault]) -> None:
        self.resets = tuple(sorted({float(each.at) for each in faults if isinstance(each, Reset)}))
        self._changes = [each for each in faults if isinstance(each, RateChange)]
        self._changes.sort(key=lambda change: change.at)
        # The start and end of each silence in turn, with overlaps merged.
        self._edges: list[float] = []
        for start, end in sorted((each.at, each.end) for each in faults if type(each) is Silence):
            if self._edges and start <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], float(end))
            else:
                self._edges += [float(start), float(end)]

    def clear(self, time: float) -> float:
        """`time`, or the end of the silence that it falls in."""
        i = bisect_right(self._edges, time)
        return self._edges[i] if i % 2 else time

    def next_reset(self, after: float) -> float:
        i = bisect_right(self.resets, after)
        return self.resets[i] if i < len(self.resets) else math.inf

    def applied_to(self, usual: Capacity) -> Capacity:
        edges = {*self._edges, *(edge for each in self._changes for edge in (each.at, each.end))}
        if not edges:
            return usual
        starts = sorted((edges | {0.0}) - {math.inf})
        return Spliced(starts, [self._at(start) or usual for start in starts], usual.mean_rate)

    def _at(self, time: float) -> Capacity | None:
        if self.clear(time) > time:
            return Steady(0.0)
        holding = (each for each in reversed(self._changes) if each.at <= time < each.end)
        return next((Steady(change.rate) for change in holding), None)
