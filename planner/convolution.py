"""Sums of packet times that have no closed form, by convolution on a lattice.

A sum of k packets is the sum of two halves, so it takes log k convolutions. Each result is cut to
where its mass is and coarsened to a fixed number of cells, in a way that keeps its mean.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy import fft
from scipy import special

from anabranch.planner.laws import Floats, Law, smooth_law

_CELLS = 8192  # at most, in one lattice: about five digits of a mean latency
_NEGLIGIBLE = 1e-13  # probability cut from each end: a little above the noise of a transform
_ZOOM = 16  # a law whose body hides in this fraction of its range is worked out again, finer
_MAX_ZOOMS = 5  # a range a million times the body is enough for a lognormal sigma of 3
_HEAVY_CELL = 0.002  # probability in one cell that counts as a jump
_LEVELS = special.ndtr(np.arange(-6.5, 6.6, 0.5))  # probabilities at which knots stand


@dataclass(frozen=True, slots=True, eq=False)
class Atoms:
    """One packet's time as a discrete distribution."""

    seconds: Floats
    weights: Floats


@dataclass(frozen=True, slots=True, eq=False)
class _Lattice:
    start: float
    step: float
    masses: Floats

    def points(self) -> Floats:
        return self.start + self.step * np.arange(len(self.masses), dtype=np.float64)

    def curve(self) -> tuple[Floats, Floats]:
        """The distribution function at the edges of the cells."""
        edges = np.append(self.points(), self.start + self.step * len(self.masses))
        return np.maximum(edges - self.step / 2, 0.0), np.append(0.0, self.masses.cumsum())


def sum_law(atoms: Atoms, count: int) -> Law:
    """The law of the sum of `count` independent draws from `atoms`."""
    times, chances = _sum(atoms, count, math.inf).curve()
    ceiling = float(times[-1])
    for _ in range(_MAX_ZOOMS):
        ceiling /= _ZOOM
        if np.interp(ceiling, times, chances) < 0.01:
            break
        # Times are positive, so what lies above a ceiling has no bearing on what lies below it.
        fine_times, fine_chances = _sum(atoms, count, 2 * ceiling).curve()
        fine, coarse = fine_times < ceiling, times >= ceiling
        times = np.concatenate((fine_times[fine], times[coarse]))
        chances = np.concatenate((fine_chances[fine], chances[coarse]))
    chances = np.maximum.accumulate(chances) / chances.max()
    jumps = np.flatnonzero(np.diff(chances) > _HEAVY_CELL)
    return smooth_law(
        lambda at: np.interp(at, times, chances),
        np.concatenate((np.interp(_LEVELS, chances, times), times[[0, -1]])),
        np.concatenate((times[jumps], times[jumps + 1])),
    )


@functools.lru_cache(maxsize=512)
def _sum(atoms: Atoms, count: int, ceiling: float) -> _Lattice:
    if count == 1:
        kept = atoms.seconds <= ceiling
        seconds = atoms.seconds[kept]
        span = max(float(np.ptp(seconds)), min(float(atoms.seconds.max()), ceiling) * 1e-9)
        return _spread(seconds, atoms.weights[kept], span / (_CELLS - 2))
    halves = [_sum(atoms, part, ceiling) for part in (count // 2, count - count // 2)]
    step = max(half.step for half in halves)
    left, right = (
        half if half.step == step else _spread(half.points(), half.masses, step) for half in halves
    )
    size = len(left.masses) + len(right.masses) - 1
    padded = 1 << (size - 1).bit_length()
    masses = fft.irfft(fft.rfft(left.masses, padded) * fft.rfft(right.masses, padded), padded)
    return _compact(_Lattice(left.start + right.start, step, masses[:size].clip(0.0)), ceiling)


def _compact(lattice: _Lattice, ceiling: float) -> _Lattice:
    points, below = lattice.points(), lattice.masses.cumsum()
    first, last = below.searchsorted((below[-1] * _NEGLIGIBLE, below[-1] * (1 - _NEGLIGIBLE)))
    kept = slice(first, max(first, min(last, points.searchsorted(ceiling))) + 1)
    points, masses = points[kept], lattice.masses[kept]
    if len(masses) > _CELLS:
        return _spread(points, masses, 2 * lattice.step)
    return _Lattice(float(points[0]), lattice.step, masses)


def _spread(seconds: Floats, weights: Floats, step: float) -> _Lattice:
    """Share each weight between the two nearest points of a lattice, which keeps the mean."""
    start = float(seconds.min())
    beyond, below = np.modf((seconds - start) / step)
    cells = below.astype(np.intp)
    masses = np.bincount(
        np.concatenate((cells, cells + 1)),
        np.concatenate((weights * (1 - beyond), weights * beyond)),
    )
    return _Lattice(start, step, masses.astype(np.float64))
