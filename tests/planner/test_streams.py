import itertools
import math

import numpy as np
import pytest
from pytest import approx

from anabranch.planner import (
    Constant,
    Empirical,
    Gamma,
    Lognormal,
    Mixture,
    Weibull,
    assess_stream,
    best_stream,
)
from tests.support.delays import exponential


@pytest.mark.parametrize(
    ("rate", "first", "decay"),
    [(20, 9, 3.9573366356), (40, 15, 6.4310158727), (80, 21, 11.1336987619)],
)
def test_figure_6_has_the_reference_splits_and_decay_rates(rate, first, decay):
    plan = best_stream(exponential(rate, 40), 30, 0.5)
    assert plan.stable and plan.allocation == (first, 30 - first)
    assert plan.decay_rate == approx(decay, abs=1e-9)


@pytest.mark.parametrize(("service", "arrivals"), [(3, 1), (1e6, 1), (1.0001, 1), (3e-6, 1e-6)])
def test_one_packet_a_batch_decays_like_an_m_m_1_queue(service, arrivals):
    plan = assess_stream(exponential(service), [1], arrivals)
    assert plan.decay_rate == approx(service - arrivals, rel=1e-9, abs=0)
    assert plan.wait_bound(0.99) == approx(math.log(100) / (service - arrivals))


@pytest.mark.parametrize("arrivals", [0.3, 0.8, Constant(1.5), Gamma(4, 3)])
def test_the_best_split_agrees_with_trying_every_split(arrivals):
    mixed = Mixture(exponential(9, 2), [9, 1])
    delays = [Gamma(0.5, 2), mixed, Empirical([0.1, 0.2, 0.9])]
    splits = [k for k in itertools.product(range(11), repeat=3) if sum(k) == 10]
    greatest = max(assess_stream(delays, k, arrivals).decay_rate for k in splits)
    assert best_stream(delays, 10, arrivals).decay_rate == greatest > 0


def test_sampled_waiting_times_lie_under_the_bound_and_near_it():
    rng, batches = np.random.default_rng(3), 300_000
    plan = best_stream(exponential(20, 40), 30, 1.2)
    service = rng.gamma(plan.allocation, (1 / 20, 1 / 40), (batches, 2))
    walk = np.cumsum(service - rng.exponential(1 / 1.2, (batches, 1)), axis=0)
    waits = (walk - np.minimum.accumulate(walk)).max(axis=1)
    for wait in (0.5, 1, 2):
        assert plan.tail_bound(wait) / 5 < np.mean(waits >= wait) < plan.tail_bound(wait)


def test_an_overloaded_stream_is_unstable_and_loaded_evenly():
    plan = best_stream(exponential(20, 40), 30, 3)
    assert not plan.stable and plan.allocation == (10, 20) and plan.loads == approx((1.5, 1.5))
    assert (plan.decay_rate, plan.tail_bound(100), plan.wait_bound(0.5)) == (0, 1, math.inf)


@pytest.mark.parametrize("heavy", [Lognormal(-3, 1), Weibull(0.05, 0.5)])
def test_a_heavy_tail_is_stable_without_a_decay_rate_and_is_avoided(heavy):
    alone = best_stream([heavy], 5, 1)
    assert alone.stable and alone.decay_rate == 0
    assert best_stream([heavy, *exponential(10)], 5, 1).allocation == (0, 5)


def test_periodic_batches_on_constant_paths_never_wait():
    plan = best_stream([Constant(0.1), Constant(0.2)], 9, Constant(1))
    assert (plan.allocation, plan.tail_bound(1e-6), plan.wait_bound(0.99)) == ((6, 3), 0, 0)
