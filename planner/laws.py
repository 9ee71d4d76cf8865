"""The distribution of one chunk's time, in the form that the quadrature needs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

# Knots stand at the quantiles of these normal scores. Beyond them lies a probability of 6e-16.
_SCORES = np.arange(-8.0, 9.0)
# Below this shape a gamma distribution leaves zero too abruptly for a polynomial to follow.
_SMOOTH_SHAPE = 8.0
# Knots that close in on such a start, as fractions of the mean.
_TOWARDS_ZERO = 4.0 ** np.arange(-16, 1)


@dataclass(frozen=True, slots=True, eq=False)
class Law:
    """A distribution function that is 0 before `first`, 1 from `last`, and smooth between knots.

    A knot may be moved to a multiple of its `slack`, which is a power of two, or zero at a jump or
    a corner. Laws that overlap thus share their knots, and many cost little more than one.
    """

    inside: Callable[[Floats], Floats]
    first: float
    last: float
    knots: Floats
    slack: Floats

    def cdf(self, times: Floats) -> Floats:
        """The chance that the chunk has arrived by each of `times`, which ascend."""
        start, stop = times.searchsorted((self.first, self.last))
        chances = np.zeros(len(times))
        chances[start:stop] = self.inside(times[start:stop])
        chances[stop:] = 1.0
        return chances

    def later(self, seconds: float) -> "Law":
        return Law(
            lambda times: self.inside(np.maximum(times - seconds, 0.0)),
            self.first + seconds,
            self.last + seconds,
            self.knots + seconds,
            self.slack,
        )


def smooth_law(cdf: Callable[[Floats], Floats], quantiles: Floats, corners: Floats) -> Law:
    """A law with movable knots at `quantiles` and fixed ones at `corners`."""
    quantiles = np.unique(quantiles)
    gaps = np.diff(quantiles, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]), quantiles)
    slack = np.where(room > 1e-200, np.ldexp(0.5, np.frexp(room)[1]), 0.0)
    knots = np.concatenate((quantiles, corners))
    slack = np.concatenate((slack, np.zeros(len(corners))))
    return Law(cdf, float(quantiles[0]), float(quantiles[-1]), knots, slack)


def point_law(seconds: float) -> Law:
    return Law(np.ones_like, seconds, seconds, np.array([seconds]), np.zeros(1))


def gamma_law(shape: float, rate: float) -> Law:
    quantiles = _gamma_quantiles(shape)
    corners = np.zeros(1 if shape < _SMOOTH_SHAPE else 0)
    if shape < _SMOOTH_SHAPE and shape != round(shape):
        quantiles = np.concatenate((quantiles, _TOWARDS_ZERO * max(shape, 1.0)))
    return smooth_law(
        lambda times: special.gammainc(shape, rate * times), quantiles / rate, corners
    )


@functools.lru_cache(maxsize=4096)
def _gamma_quantiles(shape: float) -> Floats:
    quantiles: Floats = special.gammainccinv(shape, special.ndtr(-_SCORES))
    return quantiles


def mixed_law(laws: Sequence[Law], weights: Sequence[float]) -> Law:
    def cdf(times: Floats) -> Floats:
        chances: Floats = np.dot(weights, [law.cdf(times) for law in laws])
        return chances

    return Law(
        cdf,
        min(law.first for law in laws),
        max(law.last for law in laws),
        np.concatenate([law.knots for law in laws]),
        np.concatenate([law.slack for law in laws]),
    )
