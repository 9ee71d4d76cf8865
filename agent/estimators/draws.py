"""Gamma variates in bulk, at the cost of a slice."""

import math
import random

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

POOL = 8192  # variates kept for each shape: 16 times what one decision takes by default
SHAPES_AN_OCTAVE = 8  # rounding a shape to this grid changes the variance by under 5%
LEAST_SHAPE = 2.0**-4  # below this nearly every variate is zero
MOST_SHAPE = 2.0**20  # beyond this the spread is under 0.1%; with the above, at most 193 pools


class Draws:
    """Hands out random windows on pools that are drawn once for each shape."""

    def __init__(self, seed: int) -> None:
        self._chance = random.Random(seed)
        self._generator = np.random.default_rng(self._chance.getrandbits(64))
        self._pools: dict[int, Array] = {}

    def gamma(self, shape: float, count: int) -> Array:
        """`count` gamma variates of mean 1. The array is shared: do not write to it."""
        shape = LEAST_SHAPE if shape < LEAST_SHAPE else MOST_SHAPE if shape > MOST_SHAPE else shape
        if count > POOL // 4:  # windows this long would overlap too often
            return self._generator.gamma(shape, 1 / shape, count)
        key = round(math.log2(shape) * SHAPES_AN_OCTAVE)
        pool = self._pools.get(key)
        if pool is None:
            pool = self._generator.standard_gamma(2 ** (key / SHAPES_AN_OCTAVE), POOL)
            pool = self._pools[key] = pool / pool.mean()
        start = int(self._chance.random() * (POOL - count))
        return pool[start : start + count]
