"""How long a path takes over one packet. A chunk takes the sum of its packets' times."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from anabranch.errors import ConfigError
from anabranch.planner.convolution import Atoms, sum_law
from anabranch.planner.laws import Floats, Law, gamma_law, mixed_law, point_law

# Parameters within these bounds keep every product and square inside a double.
_SMALLEST, _LARGEST = 1e-30, 1e30
MAX_SHAPE = 1e8  # of a gamma delay, whose deviation is then a ten-thousandth of its mean
# Heavier tails than these outrun the lattice of `convolution`.
_MAX_SIGMA, _MIN_WEIBULL_SHAPE = 2.0, 0.3
# A continuous delay is sampled at the quantiles of these normal scores.
_SCORES = np.linspace(-7.0, 7.0, 1 << 16)


def _require(what: str, value: float, low: float = _SMALLEST, high: float = _LARGEST) -> None:
    if not low <= value <= high:
        raise ConfigError(f"{what} must be a number from {low:g} to {high:g}, not {value:g}")


def _log_mean_exp(exponents: Floats, weights: Floats) -> float:
    if np.abs(exponents).max() < 1:  # keeps the digits of a result near zero
        return math.log1p(np.expm1(exponents) @ weights)
    top = float(exponents.max())
    return top + math.log(np.exp(exponents - top) @ weights)


@dataclass(frozen=True)
class Delay(ABC):
    """The seconds that a path takes over one packet, independently of every other packet.

    `offset` is propagation: seconds added once to any chunk, during which the path is free.
    """

    offset: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        _require("an offset", self.offset, low=0.0)
        self._check()

    @property
    @abstractmethod
    def mean(self) -> float:
        """Mean seconds a packet, without the offset."""

    @property
    def mgf_limit(self) -> float:
        """The θ from which `log_mgf` is infinite: zero for a heavy tail."""
        return math.inf

    @abstractmethod
    def log_mgf(self, theta: float, packets: int) -> float:
        """log E[exp(θS)], where S is the time for which `packets` occupy the path."""

    def law(self, packets: int) -> Law:
        """The distribution of the time at which a chunk arrives. An empty one is there at once."""
        if packets == 0:
            return point_law(0.0)
        return self._sum(packets).later(self.offset) if self.offset else self._sum(packets)

    @abstractmethod
    def _check(self) -> None: ...

    @abstractmethod
    def _sum(self, packets: int) -> Law: ...


@dataclass(frozen=True)
class Constant(Delay):
    """Every packet takes the same time."""

    seconds: float

    @property
    def mean(self) -> float:
        return self.seconds

    def log_mgf(self, theta: float, packets: int) -> float:
        return theta * packets * self.seconds

    def _check(self) -> None:
        _require("a constant delay", self.seconds)

    def _sum(self, packets: int) -> Law:
        return point_law(packets * self.seconds)


@dataclass(frozen=True)
class Gamma(Delay):
    """A gamma delay, with a mean of `shape / rate` seconds."""

    shape: float
    rate: float

    @property
    def mean(self) -> float:
        return self.shape / self.rate

    @property
    def mgf_limit(self) -> float:
        return self.rate

    def log_mgf(self, theta: float, packets: int) -> float:
        if theta >= self.rate:
            return math.inf
        return -packets * self.shape * math.log1p(-theta / self.rate)

    def _check(self) -> None:
        _require("a gamma shape", self.shape, 1e-9, MAX_SHAPE)
        _require("a rate", self.rate)

    def _sum(self, packets: int) -> Law:
        return gamma_law(packets * self.shape, self.rate)


@dataclass(frozen=True)
class Exponential(Gamma):
    """An exponential delay of `rate` packets a second."""

    shape: float = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class _Convolved(Delay):
    """A delay whose sums have no closed form."""

    @abstractmethod
    def _sample(self) -> tuple[Floats, Floats]:
        """Times and their relative weights."""

    @functools.cached_property
    def _atoms(self) -> Atoms:
        seconds, weights = self._sample()
        return Atoms(seconds, weights / weights.sum())

    def log_mgf(self, theta: float, packets: int) -> float:
        if theta > 0 and theta >= self.mgf_limit:
            return math.inf
        return packets * _log_mean_exp(theta * self._atoms.seconds, self._atoms.weights)

    def _sum(self, packets: int) -> Law:
        return sum_law(self._atoms, packets)


@dataclass(frozen=True)
class Weibull(_Convolved):
    """A Weibull delay, with `scale` in seconds."""

    scale: float
    shape: float

    @property
    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    @property
    def mgf_limit(self) -> float:
        if self.shape == 1:
            return 1 / self.scale
        return math.inf if self.shape > 1 else 0.0

    def log_mgf(self, theta: float, packets: int) -> float:
        if self.shape == 1:
            return Exponential(1 / self.scale).log_mgf(theta, packets)
        return super().log_mgf(theta, packets)

    def _check(self) -> None:
        _require("a Weibull scale", self.scale)
        _require("a Weibull shape", self.shape, _MIN_WEIBULL_SHAPE, 1e3)

    def _sample(self) -> tuple[Floats, Floats]:
        seconds = self.scale * (-special.log_ndtr(-_SCORES)) ** (1 / self.shape)
        return seconds, np.exp(-(_SCORES**2) / 2)


@dataclass(frozen=True)
class Lognormal(_Convolved):
    """A delay whose logarithm, in seconds, is normal with mean `mu` and deviation `sigma`."""

    mu: float
    sigma: float

    @property
    def mean(self) -> float:
        return math.exp(self.mu + self.sigma**2 / 2)

    @property
    def mgf_limit(self) -> float:
        return 0.0

    def _check(self) -> None:
        _require("a lognormal mu", self.mu, -50, 50)
        _require("a lognormal sigma", self.sigma, 1e-6, _MAX_SIGMA)

    def _sample(self) -> tuple[Floats, Floats]:
        return np.exp(self.mu + self.sigma * _SCORES), np.exp(-(_SCORES**2) / 2)


@dataclass(frozen=True)
class Empirical(_Convolved):
    """Each packet takes one of the measured `samples`, in seconds, drawn at random."""

    samples: Sequence[float] = field(repr=False)

    @functools.cached_property
    def mean(self) -> float:
        return math.fsum(self.samples) / len(self.samples)

    def _check(self) -> None:
        object.__setattr__(self, "samples", tuple(map(float, self.samples)))
        if not self.samples:
            raise ConfigError("an empirical delay needs at least one sample")
        for sample in self.samples:
            _require("a sample", sample, low=0.0)
        _require("the mean of the samples", self.mean)

    def _sample(self) -> tuple[Floats, Floats]:
        seconds, counts = np.unique(self.samples, return_counts=True)
        return seconds, counts.astype(np.float64)


@dataclass(frozen=True)
class Mixture(Delay):
    """A path that is in one of `states` for a whole chunk, with chances in ratio to `weights`."""

    states: Sequence[Delay]
    weights: Sequence[float]

    @functools.cached_property
    def mean(self) -> float:
        return float(np.dot(self.weights, [state.mean for state in self.states]))

    @property
    def mgf_limit(self) -> float:
        return min(state.mgf_limit for state in self.states)

    def log_mgf(self, theta: float, packets: int) -> float:
        exponents = [state.log_mgf(theta, packets) for state in self.states]
        if math.inf in exponents:
            return math.inf
        return _log_mean_exp(np.array(exponents), np.array(self.weights))

    def _check(self) -> None:
        if len(self.states) != len(self.weights):
            raise ConfigError("a mixture needs one weight for each of its states")
        if any(state.offset for state in self.states):
            raise ConfigError("give the offset to the mixture, not to its states")
        for weight in self.weights:
            _require("a weight", weight, low=0.0)
        total = math.fsum(self.weights)
        _require("the sum of the weights", total)
        kept = [i for i, weight in enumerate(self.weights) if weight > 0]
        object.__setattr__(self, "states", tuple(self.states[i] for i in kept))
        object.__setattr__(self, "weights", tuple(self.weights[i] / total for i in kept))

    def _sum(self, packets: int) -> Law:
        return mixed_law([state.law(packets) for state in self.states], self.weights)
