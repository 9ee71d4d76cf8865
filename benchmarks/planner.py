"""How long the planner takes over 8 exponential paths and 10,000 packets.

The peer is what one would write first: `scipy.integrate.quad` for the mean, and moves of one packet
from the proportional split until none helps. It finds only the split, and no code.
"""

import itertools
import math
import sys
import time
from collections.abc import Sequence

import numpy as np
from scipy import integrate, special

from anabranch.planner import Exponential, best_plan, proportional

PACKETS = 10_000
TARGET = 2.0  # seconds of processor time for the best plan over every split and every r
CASES = {
    "rates 1 to 8": [float(rate) for rate in range(1, 9)],
    "equal rates": [3.0] * 8,
    "rates 1e6 apart": np.geomspace(1, 1e6, 8).tolist(),
}


def _peer_mean(rates: Sequence[float], allocation: Sequence[int]) -> float:
    sizes, speeds = np.array([(k, rate) for k, rate in zip(allocation, rates, strict=True) if k]).T
    end = ((sizes + 10 * np.sqrt(sizes) + 25) / speeds).max()
    mean, _ = integrate.quad(
        lambda t: 1 - special.gammainc(sizes, speeds * t).prod(), 0, end, points=sizes / speeds
    )
    return float(mean)


def _peer(rates: Sequence[float]) -> float:
    best = proportional([Exponential(rate) for rate in rates], PACKETS)
    mean, before = _peer_mean(rates, best), math.inf
    while mean < before:
        before = mean
        for giver, taker in itertools.permutations(range(len(rates)), 2):
            moved = tuple(k - (i == giver) + (i == taker) for i, k in enumerate(best))
            if min(moved) >= 0 and (tried := _peer_mean(rates, moved)) < mean:
                best, mean = moved, tried
    return mean


def main() -> int:
    slowest = 0.0
    for name, rates in CASES.items():
        start = time.process_time()
        plan = best_plan([Exponential(rate) for rate in rates], PACKETS)
        ours = time.process_time() - start
        peer_mean = _peer(rates)
        peers = time.process_time() - start - ours
        print(
            f"{name}: {ours:.2f} s, {ours / peers:.2f} of the peer's time; "
            f"mean latency {plan.mean_latency:.9g} s, the peer's {peer_mean:.9g} s"
        )
        slowest = max(slowest, ours)
    print(f"target of {TARGET:g} s: {'met' if slowest < TARGET else 'missed'}")
    return int(slowest >= TARGET)


if __name__ == "__main__":
    sys.exit(main())
