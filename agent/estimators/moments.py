"""Each path's packet times in the long run, in the form that the planner takes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from anabranch.agent.estimators.given import GivenModels
from anabranch.agent.policy import ChunkTime, PathView
from anabranch.limits import PACKET_SIZE
from anabranch.models import LinkModel
from anabranch.planner import Delay, Gamma
from anabranch.planner.links import link_delay, mean_rate

MEMORY = 200  # chunks: the mean of exponential packets is then known to 5%
DRIFT = 1.2  # a pace that changes by this factor is not noise, and calls for a new plan
SPREADS = (0.02, 5.0)  # bounds on deviation / mean, so that no lucky run or stall rules a plan


class Belief(NamedTuple):
    """What is believed of one path, for packets of the standard size."""

    mean: float  # seconds a packet
    spread: float  # its standard deviation, as a multiple of the mean
    offset: float  # seconds of propagation
    model: LinkModel | None = None

    def differs(self, other: "Belief") -> bool:
        """Whether packet times are unlike those of `other`. Spreads are noisier than means."""
        return not (
            1 / DRIFT < self.mean / other.mean < DRIFT
            and abs(self.spread - other.spread) < (1 + self.spread + other.spread) * (DRIFT - 1)
        )


class Moments:
    """Fits a gamma delay to each path's chunk times, unless `file` has a model of the path."""

    def __init__(self, file: Path | None = None) -> None:
        self._models = GivenModels(file)
        for model in self._models.all:
            link_delay(model, PACKET_SIZE)  # refuses now what could not be planned for later
        self._given: dict[int, tuple[float, LinkModel] | None] = {}
        self._sums: dict[int, _Sums] = {}

    def observe(self, chunk: ChunkTime) -> None:
        if chunk.packets > 0:
            if chunk.path not in self._sums:
                self._sums[chunk.path] = _Sums()
            self._sums[chunk.path].add(chunk.packets, chunk.seconds)

    def belief(self, path: PathView) -> Belief:
        if path.index not in self._given:
            model = self._models.find(path)
            self._given[path.index] = (PACKET_SIZE / mean_rate(model), model) if model else None
        if given := self._given[path.index]:
            return Belief(given[0], 1.0, path.rtt / 2, given[1])
        if sums := self._sums.get(path.index):
            return Belief(*sums.fit(), path.rtt / 2)
        return Belief(PACKET_SIZE / path.rate, 1.0, path.rtt / 2)


class _Sums:
    """Fading sums over chunks. The variance of a chunk's time grows as its packets do."""

    def __init__(self) -> None:
        self._chunks = self._packets = self._seconds = self._squares = 0.0
        self._prior = 1.0  # the weight, in chunks, of a first guess that times are exponential

    def add(self, packets: float, seconds: float) -> None:
        kept = 1 - 1 / MEMORY
        self._chunks = self._chunks * kept + 1
        self._packets = self._packets * kept + packets
        self._seconds = self._seconds * kept + seconds
        self._squares = self._squares * kept + seconds * seconds / packets
        self._prior *= kept

    def fit(self) -> tuple[float, float]:
        mean = self._seconds / self._packets
        scatter = max(self._squares / (mean * mean) - self._packets, 0.0)
        spread = math.sqrt((scatter + self._prior) / (self._chunks - 1 + self._prior))
        return mean, min(max(spread, SPREADS[0]), SPREADS[1])


def delays_of(
    beliefs: Sequence[Belief], packets: int, packet_size: int, *, busy: bool = False
) -> list[Delay]:
    """The planner's paths, for batches of `packets` packets of `packet_size` bytes."""
    scale, pooled = packet_size / PACKET_SIZE, sum(1 / belief.mean for belief in beliefs)
    delays = []
    for mean, spread, offset, model in beliefs:
        if model:
            chunk = packet_size * max(packets / mean / pooled, 1.0)
            delay = link_delay(model, chunk, packet_size=packet_size, offset=offset, busy=busy)
        else:
            delay = Gamma(scale / spread**2, 1 / (mean * spread**2), offset=offset)
        delays.append(delay)
    return delays
