import math
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from anabranch import planner
from anabranch.errors import ConfigError
from anabranch.planner import (
    Constant,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Mixture,
    Weibull,
    chernoff_bound,
    deadline_chance,
    latency_quantile,
    mean_latency,
    n_path_latency,
    two_path_bound,
    two_path_latency,
)
from tests.support.delays import exponential

# Computed independently, by numerical integration: rates, allocation, chunks needed, mean.
REFERENCE = [
    ((1, 5, 10), (5, 1, 5), 2, 0.5262179297),
    ((1, 5, 10), (6, 6, 6), 1, 0.5730852335),
    ((1, 5, 10), (0, 1, 5), None, 0.5263374486),
    ((1, 5, 10), (1, 1, 4), None, 1.0970883131),
    ((2, 1.5, 1), (46, 33, 21), None, 25.4781612518),
    ((2, 1.5, 1), (44, 33, 23), None, 25.8327160606),
    ((1, 2), (15, 35), None, 18.4628276392),
    ((2, 2), (25, 25), None, 13.9034396582),
    ((5, 2), (38, 12), None, 7.8945354308),
    ((10, 2), (44, 6), None, 4.5409182612),
]


@pytest.mark.parametrize(("rates", "allocation", "needed", "mean"), REFERENCE)
def test_quadrature_and_closed_forms_give_the_reference_means(rates, allocation, needed, mean):
    assert mean_latency(exponential(*rates), allocation, needed) == approx(mean, abs=1e-9)
    assert n_path_latency(rates, allocation, needed) == approx(mean, abs=1e-9)
    if len(rates) == 2:
        assert two_path_latency(rates, allocation) == approx(mean, abs=1e-9)


@pytest.mark.parametrize("needed", [1, 2, 3, 4])
@pytest.mark.parametrize("allocation", [(1, 1, 1, 1), (1, 3, 40, 90), (50, 2, 1, 7)])
@pytest.mark.parametrize("rates", [(1, 1e2, 1e4, 1e6), (1e-3, 1e3, 1e3, 999), (1e9, 1, 2, 3)])
def test_rates_far_apart_lose_no_accuracy(rates, allocation, needed):
    exact = n_path_latency(rates, allocation, needed)
    assert mean_latency(exponential(*rates), allocation, needed) == approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("rates", "allocation"),
    [((1, 1e6), (1, 999_999)), ((1e6, 1), (50_000, 1)), ((1, 2), (3300, 6700)), ((3, 1), (9, 0))],
)
def test_large_batches_agree_with_the_two_path_form(rates, allocation):
    exact = two_path_latency(rates, allocation)
    assert mean_latency(exponential(*rates), allocation) == approx(exact, rel=1e-9)


@pytest.mark.parametrize("needed", [1, 16, 32])
def test_order_statistics_of_32_equal_paths_are_harmonic_sums(needed):
    exact = sum(1 / (32 - i) for i in range(needed))
    assert mean_latency(exponential(1) * 32, [1] * 32, needed) == approx(exact, rel=1e-9)


def test_weibull_and_lognormal_give_the_reference_means():
    delays = [Weibull(2, 1.5), Lognormal(0, 0.25)]
    assert mean_latency(delays, (17, 33)) == approx(34.925, abs=5e-4)
    assert mean_latency(delays, (18, 32)) == approx(34.931, abs=5e-4)


@pytest.mark.parametrize("allocation", [(1, 1), (3, 5), (3300, 6700)])
def test_convolution_agrees_with_the_closed_form_where_a_weibull_is_exponential(allocation):
    found = mean_latency([Weibull(1, 1), Weibull(0.5, 1)], allocation)
    assert found == approx(two_path_latency((1, 2), allocation), rel=1e-5)


@pytest.mark.parametrize(
    ("delay", "draw"),
    [
        (Gamma(0.2, 0.5), lambda rng, size: rng.gamma(0.2, 2, size)),
        (Weibull(1, 0.3), lambda rng, size: rng.weibull(0.3, size)),
        (Lognormal(0, 2), lambda rng, size: rng.lognormal(0, 2, size)),
        (Empirical([0.1, 0.2, 0.2, 9]), lambda rng, size: rng.choice([0.1, 0.2, 0.2, 9], size)),
    ],
)
def test_skewed_delays_agree_with_sampling(delay, draw):
    rng, runs = np.random.default_rng(1), 200_000
    first = np.minimum(draw(rng, (runs, 3)).sum(axis=1), rng.gamma(2, 2, runs))
    error = 4 * first.std() / math.sqrt(runs)
    assert mean_latency([delay, Exponential(0.5)], (3, 2), 1) == approx(first.mean(), abs=error)


def test_empirical_delays_agree_with_counting_the_outcomes():
    # Two packets take 2, 4, 4 or 6 seconds, and the other path takes 3.
    assert mean_latency([Empirical([1, 3]), Constant(3)], (2, 1)) == approx(17 / 4, rel=1e-4)


def test_empirical_delays_may_be_mostly_zero():
    assert mean_latency([Empirical([0, 0, 0, 1])] * 2, (1, 1)) == approx(7 / 16, rel=1e-3)


def test_a_mixture_keeps_one_state_for_the_whole_chunk():
    path = Mixture([Constant(1), Constant(3)], [3, 1])
    assert mean_latency([path, Constant(4)], (2, 1)) == approx(0.75 * 4 + 0.25 * 6)


def test_an_offset_is_paid_once_and_only_by_a_path_in_use():
    delays = [Exponential(2, offset=10), Constant(1, offset=0.5)]
    assert mean_latency(delays, (4, 0)) == approx(12)
    assert mean_latency(delays, (0, 4)) == approx(4.5)
    assert mean_latency([Exponential(1, offset=1), Exponential(1)], (1, 1), 1) == approx(
        1 - math.exp(-1) / 2, rel=1e-10
    )


def test_deadlines_and_quantiles_follow_the_exponential_distribution():
    delays = exponential(1, 3)
    assert deadline_chance(delays, (1, 1), 0.5) == approx(math.expm1(-0.5) * math.expm1(-1.5))
    assert deadline_chance(delays, (1, 1), 0.5, 1) == approx(-math.expm1(-2))
    assert latency_quantile(delays, (1, 1), 0.99, 1) == approx(math.log(100) / 4, rel=1e-10)


def test_a_constant_path_meets_a_deadline_exactly_or_not_at_all():
    assert [deadline_chance([Constant(0.5)], [4], time) for time in (1.99, 2)] == [0, 1]
    assert latency_quantile([Constant(0.5)], [4], 0.5) == 2


def test_the_bounds_give_their_reference_values():
    assert chernoff_bound(exponential(1, 2), (15, 35)) == approx(20.75211, abs=5e-6)
    assert two_path_bound((1, 2), (16, 36)) == approx(18 + math.sqrt(2 * math.pi) * 7)


@pytest.mark.parametrize(
    "delay", [Exponential(1e6), Weibull(2, 1.5), Constant(2), Empirical([1, 4], offset=30)]
)
def test_the_chernoff_bound_is_finite_and_above_the_mean(delay):
    delays = [delay, Gamma(2, 1)]
    assert mean_latency(delays, (9, 8)) <= chernoff_bound(delays, (9, 8)) < 100


def test_a_heavy_tail_has_no_chernoff_bound():
    assert chernoff_bound([Lognormal(0, 0.25)], [5]) == math.inf


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: Exponential(0), "a rate must be"),
        (lambda: Exponential(math.nan), "a rate must be"),
        (lambda: Gamma(1, 1, offset=-1), "an offset"),
        (lambda: Empirical([]), "at least one sample"),
        (lambda: Mixture([Constant(1)], [1, 2]), "one weight for each"),
        (lambda: mean_latency(exponential(1, 2), [1]), "each of 2 paths"),
        (lambda: mean_latency(exponential(1, 2), [1, -1]), "negative"),
        (lambda: mean_latency(exponential(1, 2), [1, 1.5]), "whole numbers"),
        (lambda: mean_latency(exponential(1, 2), [1, 0], 2), "from 1 to 1"),
        (lambda: latency_quantile(exponential(1), [1], 99), "like 0.99"),
        (lambda: n_path_latency((1, 2), (5000, 5000)), "use mean_latency"),
    ],
)
def test_bad_arguments_are_refused_with_advice(call, advice):
    with pytest.raises(ConfigError, match=advice):
        call()


def test_every_exported_name_exists_and_no_other():
    assert all(getattr(planner, name).__name__ == name for name in planner.__all__)
    assert not hasattr(planner, "Evaluator")


def test_importing_the_package_loads_no_mathematics():
    code = "import sys, anabranch.planner; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
