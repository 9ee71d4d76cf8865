"""Between chains, which count packets, and the link models of a TOML file, which count bytes."""

import numpy as np

from anabranch.config import Duration, Rate
from anabranch.limits import PACKET_SIZE
from anabranch.models import FASTEST, SLOWEST, LinkModel, Markov, Service
from anabranch.planner.hmm import Chain, possible

OUTAGE = 1e-4  # of the mean rate; a slower state is written as carrying nothing
CHANCE_DIGITS = 6  # decimal places that are written; no log supports more


def to_chain(model: LinkModel) -> Chain:
    """An outage becomes a very slow state, in which a chunk is unlikely and not impossible."""
    rates = np.array(model.state_rates, dtype=np.float64)
    rates = np.where(rates > 0, rates, OUTAGE * rates.max()) / PACKET_SIZE
    if model.markov is None:
        return Chain(rates, np.ones((1, 1)), 1.0)
    return Chain(rates, possible(np.array(model.markov.transitions)), float(model.markov.step))


def to_model(name: str, chain: Chain, service: Service) -> LinkModel:
    least = OUTAGE * float(chain.stationary() @ chain.rates)
    rates = tuple(
        # Twice the slowest, which is still allowed after it has been rounded for the file.
        Rate(min(max(rate * PACKET_SIZE, 2 * SLOWEST), FASTEST) if rate >= least else 0)
        for rate in chain.rates.tolist()
    )
    if len(rates) == 1:
        return LinkModel(name=name, rate=rates[0], service=service)
    transitions = tuple(_rounded(row) for row in chain.transitions.tolist())
    markov = Markov(step=Duration(chain.step), rates=rates, transitions=transitions)
    return LinkModel(name=name, markov=markov, service=service)


def _rounded(row: list[float]) -> tuple[float, ...]:
    """Short numbers that still add up to 1, and leave every state within reach."""
    chances = [max(round(chance, CHANCE_DIGITS), 10.0**-CHANCE_DIGITS) for chance in row]
    largest = chances.index(max(chances))
    chances[largest] = round(chances[largest] + 1 - sum(chances), CHANCE_DIGITS)
    return tuple(chances)
