import itertools
import math
import random

import pytest
from pytest import approx

from anabranch.errors import ConfigError
from anabranch.planner import (
    Constant,
    Exponential,
    Gamma,
    Lognormal,
    Mixture,
    Weibull,
    assess,
    best_coded,
    best_plan,
    best_split,
    compare,
    crossover,
    mean_latency,
    proportional,
    regret,
    synchronisation_cost,
    two_path_latency,
    two_path_root,
    two_path_split,
)
from anabranch.planner.latency import Evaluator
from anabranch.planner.search import Search, local_search
from tests.support.delays import exponential

FIGURE_5 = exponential(1, 5, 10)


def summary(plan):
    return plan.strategy, plan.needed, plan.allocation, round(plan.mean_latency, 10), plan.exact


def test_figure_5_is_won_by_a_code():
    found = compare(FIGURE_5, 6)
    assert summary(found.best) == ("code", 2, (5, 1, 5), 0.5262179297, True)
    assert summary(found.replicate) == ("replicate", 1, (6, 6, 6), 0.5730852335, True)
    assert summary(found.split) == ("split", 2, (0, 1, 5), 0.5263374486, True)
    assert summary(best_coded(FIGURE_5, 6, 3)) == ("split", 3, (1, 1, 4), 1.0970883131, True)
    assert found.best.overhead == approx(5 / 6)


def test_figure_3_is_won_by_a_split():
    plan = best_plan(exponential(2, 1.5, 1), 100)
    assert summary(plan) == ("split", 3, (46, 33, 21), 25.4781612518, True)


@pytest.mark.parametrize(("rate", "first"), [(1, 15), (2, 25), (5, 38), (10, 44)])
def test_the_search_and_the_beta_rule_find_the_splits_of_figure_2(rate, first):
    assert best_split(exponential(rate, 2), 50).allocation == (first, 50 - first)
    assert two_path_split((rate, 2), 50) == (first, 50 - first)
    assert math.ceil(two_path_root((rate, 2), 50)) == first


def test_the_weibull_and_lognormal_split_is_the_reference_one():
    assert best_split([Weibull(2, 1.5), Lognormal(0, 0.25)], 50).allocation == (17, 33)


@pytest.mark.parametrize("rates", [(1, 1.3), (4, 2), (1, 9), (1, 1e6), (1e6, 1)])
@pytest.mark.parametrize("packets", [1, 2, 3, 10, 57])
def test_the_beta_rule_agrees_with_trying_every_split(rates, packets):
    splits = [(k, packets - k) for k in range(packets + 1)]
    assert two_path_split(rates, packets) == min(splits, key=lambda k: two_path_latency(rates, k))


def test_the_search_agrees_with_the_beta_rule_for_a_large_batch():
    assert best_split(exponential(1, 2), 100_000).allocation == two_path_split((1, 2), 100_000)


def random_paths(rng, count):
    def path():
        rate, offset = 10 ** rng.random(), rng.choice([0, 0, rng.random()])
        return rng.choice(
            [
                Exponential(rate, offset=offset),
                Gamma(3, 3 * rate, offset=offset),
                Constant(1 / rate, offset=offset),
                Mixture(exponential(rate, rate / 10), [4, 1], offset=offset),
            ]
        )

    return [path() for _ in range(count)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("paths", "packets"), [(2, 11), (3, 2), (3, 7), (4, 3)])
def test_searches_agree_with_trying_every_allocation(paths, packets, seed):
    delays = random_paths(random.Random(f"{paths} {packets} {seed}"), paths)
    everything = list(itertools.product(range(packets + 1), repeat=paths))
    least = [min(mean_latency(delays, k) for k in everything if sum(k) == packets)]
    plans = [best_split(delays, packets)]
    for r in range(1, paths + 1):
        valid = [k for k in everything if min(k) and sum(sorted(k)[:r]) >= packets]
        least.append(min(mean_latency(delays, k, r) for k in valid))
        plans.append(best_coded(delays, packets, r))
        assert plans[-1].allocation in valid
    plans.append(best_plan(delays, packets))
    assert [plan.mean_latency for plan in plans] == approx([*least, min(least)], rel=2e-9)
    assert all(plan.exact for plan in plans)


@pytest.mark.parametrize("seed", range(6))
def test_the_local_search_alone_finds_the_proven_plan_on_exponential_paths(seed):
    rng = random.Random(seed)
    delays = exponential(*(10 ** rng.random() for _ in range(4)))
    proven, evaluator = compare(delays, 30), Evaluator(delays)
    split, _ = local_search([Search(evaluator, 30, 4, least=0)])
    code, _ = local_search([Search(evaluator, 30, needed) for needed in (2, 3)])
    assert proven.best.exact and split.allocation == proven.split.allocation
    assert code.mean == approx(proven.code.mean_latency)
    quick = compare(delays, 30, quick=True).best
    assert not quick.exact and quick.mean_latency == approx(proven.best.mean_latency, rel=0.01)


@pytest.mark.parametrize(("paths", "packets"), [(8, 10_000), (10, 300)])
def test_a_large_split_is_not_called_exact_and_no_single_move_improves_it(paths, packets):
    delays = exponential(*range(1, paths + 1))
    plan = best_split(delays, packets)
    assert not plan.exact and sum(plan.allocation) == packets
    for giver, taker in itertools.permutations(range(paths), 2):
        moved = [k - (i == giver) + (i == taker) for i, k in enumerate(plan.allocation)]
        assert mean_latency(delays, moved) >= plan.mean_latency


def test_redundancy_that_saves_nothing_is_not_sent():
    assert best_plan(exponential(1, 1e6), 10).allocation == (0, 10)
    far = Exponential(1, offset=1000)
    assert summary(best_plan([*exponential(1, 1), far], 1))[:4] == ("replicate", 1, (1, 1, 0), 0.5)


def test_a_least_gain_or_no_coding_leaves_figure_5_to_the_split():
    assert compare(FIGURE_5, 6, min_gain=0.01).best.allocation == (0, 1, 5)
    assert compare(FIGURE_5, 6, coding=False).best.allocation == (0, 1, 5)


def test_one_path_takes_everything():
    assert summary(best_plan(exponential(4), 10)) == ("split", 1, (10,), 2.5, True)


def test_proportional_gives_remainders_to_the_largest():
    assert proportional(exponential(7, 2, 1e-9), 10) == (8, 2, 0)


def test_regret_is_measured_from_the_best_plan_of_any_kind():
    assert regret(FIGURE_5, 6, (5, 1, 5)) == approx(0, abs=1e-12)
    assert regret(FIGURE_5, 6, (6, 6, 6)) == approx(0.5730852335 - 0.5262179297, abs=1e-9)


@pytest.mark.parametrize(
    ("allocation", "needed", "advice"), [((1, 1, 1), None, "add more"), ((1, 1, 5), 2, "needs 3")]
)
def test_an_allocation_that_cannot_hold_the_batch_is_refused(allocation, needed, advice):
    with pytest.raises(ConfigError, match=advice):
        assess(FIGURE_5, 6, allocation, needed)


def test_synchronisation_cost_has_the_reference_value():
    assert synchronisation_cost(exponential(1, 1), 2) == approx(0.25, abs=1e-10)


@pytest.mark.parametrize(("rate", "packets"), [(1, 4), (2, 4), (5, 10), (1e6, None)])
def test_crossover_has_the_reference_values(rate, packets):
    assert crossover(exponential(1, rate)) == packets


def test_a_crossover_found_by_bisection_is_the_first():
    delays = exponential(1, 20)
    first = next(k for k in itertools.count(2) if synchronisation_cost(delays, k) < 0)
    assert crossover(delays) == first > 16
