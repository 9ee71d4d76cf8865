"""Scripted faults: a link's `[[links.faults]]` tables, and what they mean at any time."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from anabranch.config import Duration, Rate, Section
from anabranch.emulator.links.capacity import Capacity, Spliced, Steady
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


class BlockUdp(_Span, frozen=True, kw_only=True, tag="block-udp"):
    """UDP is dropped both ways, as by a firewall. TCP passes."""


class RateChange(_Span, frozen=True, kw_only=True, tag="rate"):
    """This mean rate replaces the link's own. Of two that overlap, the later to begin holds."""

    rate: Rate

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate(self.rate)


class Reset(Section, frozen=True, kw_only=True, tag_field="kind", tag="reset"):
    """The link forgets its flows, as a rebooted NAT does. TCP is reset; new connections work."""

    at: Duration


Fault = Silence | BlockUdp | RateChange | Reset


def _edges(spans: Sequence[_Span]) -> list[float]:
    """The start and end of each span in turn, with overlaps merged."""
    edges: list[float] = []
    for start, end in sorted((each.at, each.end) for each in spans):
        if edges and start <= edges[-1]:
            edges[-1] = max(edges[-1], float(end))
        else:
            edges += [float(start), float(end)]
    return edges


class Script:
    def __init__(self, faults: Sequence[Fault]) -> None:
        self.resets = tuple(sorted({float(each.at) for each in faults if isinstance(each, Reset)}))
        self._changes = [each for each in faults if isinstance(each, RateChange)]
        self._changes.sort(key=lambda change: change.at)
        self._edges = _edges([each for each in faults if isinstance(each, Silence)])
        self._blocks = _edges([each for each in faults if isinstance(each, BlockUdp)])

    def silent(self, time: float) -> bool:
        return bisect_right(self._edges, time) % 2 == 1

    def blocks_udp(self, time: float) -> bool:
        return bisect_right(self._blocks, time) % 2 == 1

    def clear(self, time: float) -> float:
        """`time`, or the end of the silence that it falls in."""
        i = bisect_right(self._edges, time)
        return self._edges[i] if i % 2 else time

    def next_reset(self, after: float) -> float:
        i = bisect_right(self.resets, after)
        return self.resets[i] if i < len(self.resets) else math.inf

    def drop_rate_changes(self) -> None:
        self._changes.clear()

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
