"""A link's model as the delay of one packet.

A link whose rate changes has no independent packet times. It becomes a mixture: a chunk meets one
pace, drawn from those that a chunk of a typical size averages when it starts at a random moment.
"""

import math

import numpy as np

from anabranch.errors import ConfigError
from anabranch.limits import PACKET_SIZE
from anabranch.models import LinkModel, Markov
from anabranch.planner.delays import MAX_SHAPE, Constant, Delay, Gamma, Lognormal, Mixture, Weibull
from anabranch.planner.laws import Floats

STARTS = 4000  # moments sampled from a changing link: a share of 1% is known to a sixth
_STAYS = 300  # in one walk of a chain; after so many, the rest goes at the mean rate
_STATES = 8  # at most in a mixture, since each adds to the cost of a search
_ALIKE = 0.05  # paces that differ by less than this fraction need no states of their own


def link_delay(
    model: LinkModel,
    chunk: float,
    *,
    packet_size: int = PACKET_SIZE,
    offset: float = 0.0,
    busy: bool = False,
) -> Delay:
    """The delay of a link that is no trace, for chunks of about `chunk` bytes.

    An idle link is met at a random time. A `busy` one, under a stream, is met at a random byte, so
    more often in its fast states; its mean then agrees with the link's long-run rate.
    """
    if model.markov:
        paces = _chain_paces(model.markov, chunk, busy)
    else:
        paces = np.array([1 / model.state_rates[0]])
    return paced_delay(model, paces, packet_size, offset)


def mean_rate(model: LinkModel) -> float:
    """Bytes a second in the long run, of a link that is no trace."""
    return model.markov.mean_rate if model.markov else model.state_rates[0]


def paced_delay(model: LinkModel, paces: Floats, packet_size: int, offset: float) -> Delay:
    """The model's service times around equally likely `paces`, in seconds a byte."""
    logs = np.log(paces / paces.min())
    width = max(logs.max() / _STATES * 1.001, _ALIKE)
    _, groups, counts = np.unique(logs // width, return_inverse=True, return_counts=True)
    means = (np.bincount(groups, paces) / counts * packet_size).tolist()
    scale = packet_size / PACKET_SIZE
    try:
        if len(means) > 1:
            states = [_gamma(model, mean, scale, 0.0) for mean in means]
            return Mixture(states, counts.tolist(), offset=offset)
        if scale == 1 and model.service == "weibull" and model.shape:
            return Weibull(means[0] / math.gamma(1 + 1 / model.shape), model.shape, offset=offset)
        if scale == 1 and model.sigma:
            return Lognormal(math.log(means[0]) - model.sigma**2 / 2, model.sigma, offset=offset)
        return _gamma(model, means[0], scale, offset)
    except ConfigError as error:
        raise ConfigError(f"to plan for link {model.name!r}, {error}") from None


def _gamma(model: LinkModel, mean: float, scale: float, offset: float) -> Delay:
    """A gamma delay with the mean and variance of `scale` standard packets."""
    if model.service == "constant":
        return Constant(mean, offset=offset)
    shape = model.shape or 1.0
    if model.service == "weibull":
        shape = 1 / math.expm1(math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape))
    elif model.sigma:
        shape = 1 / math.expm1(model.sigma**2)
    shape = min(shape * scale, MAX_SHAPE)
    return Gamma(shape, shape / mean, offset=offset)


def _chain_paces(chain: Markov, chunk: float, busy: bool) -> Floats:
    """Seconds a byte that `chunk` bytes take, on walks that are the same on every call."""
    draws, rates = np.random.default_rng(0), np.array(chain.rates, dtype=np.float64)
    shares = (np.array(chain.stationary()) * (rates if busy else 1.0)).cumsum()
    states = shares.searchsorted((np.arange(STARTS) + 0.5) / STARTS * shares[-1])
    exits = (np.array(chain.transitions) * (1 - np.eye(len(rates)))).cumsum(axis=1)
    leaving = exits[:, -1].clip(1e-15, 1.0)
    seconds, left = np.zeros(STARTS), np.full(STARTS, float(chunk))
    gone = draws.random(STARTS)  # of the first step
    for _ in range(_STAYS):
        stay = (draws.geometric(leaving[states]) - gone) * chain.step
        rate, gone = rates[states], np.zeros(STARTS)
        sent = np.minimum(left, stay * rate)
        seconds += np.divide(sent, rate, out=stay * (left > 0), where=rate > 0)
        left -= sent
        if not left.any():
            break
        drawn = draws.random(STARTS) * exits[states, -1]
        states = (exits[states] < drawn[:, None]).sum(axis=1)
    seconds += left / chain.mean_rate
    if busy:  # sampling must not decide whether a stream is stable
        seconds *= chunk / chain.mean_rate / seconds.mean()
    return seconds / chunk
