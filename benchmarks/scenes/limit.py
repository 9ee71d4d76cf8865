"""The limit: a sender that knows every future chance to send, and loses nothing."""

import heapq
import math
from collections.abc import Sequence

from anabranch.emulator.capacity import CHANCE
from anabranch.emulator.config import LinkSpec
from anabranch.emulator.link import Link

SEGMENT = 1448  # bytes of payload in one chance, as in a TCP segment with timestamps

Frame = tuple[float, int]  # when it is due, and its bytes


def limit(specs: Sequence[LinkSpec], seed: int, frames: Sequence[Frame]) -> list[float]:
    """Each frame's latency in order, given the soonest arrivals that leave after it is due."""
    links = [Link(spec, seed) for spec in specs]
    spent = [0.0] * len(links)

    def next_arrival(i: int) -> tuple[float, int]:
        return links[i].capacity.when(spent[i] + CHANCE) + links[i].delay, i

    latencies, done = [], 0.0
    for due, size in frames:
        for i, link in enumerate(links):
            spent[i] = max(spent[i], link.capacity.carried(due) // CHANCE * CHANCE)
        soonest = sorted(map(next_arrival, range(len(links))))
        for _ in range(math.ceil(size / SEGMENT)):
            arrival, i = soonest[0]
            spent[i] += CHANCE
            heapq.heapreplace(soonest, next_arrival(i))
            done = max(done, arrival)
        latencies.append(done - due)
    return latencies
