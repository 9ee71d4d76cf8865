"""Chunk times from a known chain that steps in time, seen at irregular moments."""

import bisect
import itertools

import numpy as np

from anabranch.planner.hmm import Chunks

RATES = (200.0, 600.0, 1800.0)  # packets a second
TRANSITIONS = ((0.95, 0.04, 0.01), (0.02, 0.96, 0.02), (0.01, 0.02, 0.97))
STEP = 0.1  # seconds


def observed(count, *, rates=RATES, transitions=TRANSITIONS, gap=STEP, packets=30, seed=0):
    """`count` chunks at Poisson moments a mean of `gap` apart, and the state behind each."""
    generator = np.random.default_rng(seed)
    times = generator.exponential(gap, count).cumsum()
    edges = [list(itertools.accumulate(row))[:-1] for row in transitions]
    walk = [0]
    for chance in generator.random(int(times[-1] / STEP)).tolist():
        walk.append(bisect.bisect(edges[walk[-1]], chance))
    states = np.array(walk)[(times / STEP).astype(int)]
    sizes = 1.0 + generator.poisson(packets - 1, count)
    return Chunks(times, sizes, generator.gamma(sizes) / np.array(rates)[states]), states
