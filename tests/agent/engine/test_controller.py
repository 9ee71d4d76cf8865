import itertools
import math
import random

import numpy as np
import pytest

from anabranch import erasure
from anabranch.agent.engine.advice import Advice
from anabranch.agent.engine.latency import LatencyRecord
from anabranch.agent.policies.auto import Auto
from anabranch.agent.policy import Policy
from anabranch.emulator.simulation.virtual import VirtualSend
from anabranch.errors import ProtocolError
from anabranch.frames import Ack
from tests.support.virtual import (
    MBIT,
    file,
    file_time,
    latencies,
    link,
    send,
    silence,
    stream,
    watch,
)

POLICIES = ["auto", "adaptive", "proportional", "jsq", "replicate", "coded", "min-rtt"]


def with_terms(virtual, index, **terms):
    """Replace a path of a send that has not begun with one on other terms."""
    path = virtual.controller.paths[index]
    path.tier = terms.get("tier", path.tier)
    path.quota.limit = terms.get("limit", math.inf)
    return virtual


@pytest.mark.parametrize("rescue", [True, False])
@pytest.mark.parametrize("policy", POLICIES)
def test_an_upload_finishes_as_long_as_one_path_works(policy, rescue):
    links = [link(20, 5, silence(0.3)), link(10, 10, silence(0.6)), link(4, 40)]
    output, data = [], [random.Random(i).randbytes(30_000) for i in range(60)]
    send(links, policy, rescue=rescue, on_output=output.append).run(
        [(i / 50, batch) for i, batch in enumerate(data)], until=200
    )
    assert output == data


@pytest.mark.skipif(not erasure.available(), reason="pyeclib is for Linux only")
@pytest.mark.parametrize("dead", list(itertools.combinations(range(4), 2)))
def test_coded_needs_no_rescue_when_any_n_minus_r_paths_carry_nothing(dead):
    links = [link(10 + i, 10, *([silence(0.001)] if i in dead else [])) for i in range(4)]
    output, data = [], [random.Random(i).randbytes(9_000 + i) for i in range(8)]
    virtual = send(links, "coded,needed=2", rescue=False, on_output=output.append)
    # All is over before the dead paths are even suspected.
    virtual.run([(0.002 + i / 100, batch) for i, batch in enumerate(data)], until=0.25)
    assert output == data
    assert virtual.controller.rescued_bytes == 0


def test_copies_that_are_still_queued_are_dropped_once_their_batch_is_whole():
    outcome = send([link(40, 5), link(1, 5)], "replicate").run(file(5))
    assert outcome.path_bytes[0] == 5e6
    assert outcome.path_bytes[1] < 1.3 * MBIT * outcome.delivered[-1]


@pytest.mark.parametrize(("mbit", "delay_ms"), [(0.2, 1), (0.2, 300), (200, 1), (200, 300)])
def test_one_setting_fills_a_link_of_any_rate_and_length(mbit, delay_ms):
    outcome = send([link(mbit, delay_ms)]).run(file(mbit * MBIT * 12 / 1e6))
    assert outcome.delivered[-1] < 12 * 1.05 + 5 * delay_ms / 1000


def test_a_path_gets_only_tcps_first_window_until_its_first_ack():
    outcome = send([link(8, 15), link(2, 60)]).run(file(1), until=0.119)
    assert outcome.path_bytes[1] == 10 * 1400
    assert outcome.path_bytes[0] > 50_000


def test_chunk_times_leave_out_queueing_and_propagation():
    class Observer(Auto):
        def observe(self, chunk):
            rates.append(chunk.size / chunk.seconds)

    rates = []
    send([link(6, 80)], Observer()).run([(i / 3, 90_000) for i in range(6)])
    assert rates == pytest.approx([6 * MBIT] * len(rates), rel=0.01)
    assert len(rates) >= 6


@pytest.mark.parametrize("batches", [file(2), [(0.0, 188)] * 5000], ids=["file", "datagrams"])
def test_a_rate_limit_holds_on_the_wire(batches):
    virtual = VirtualSend([link(50, 10)], Auto(), headers=True)
    outcome = with_terms(virtual, 0, limit=2 * MBIT).run(batches)
    assert outcome.path_bytes[0] / outcome.delivered[-1] == pytest.approx(2 * MBIT, rel=0.04)


def test_a_backup_path_carries_data_only_while_the_others_are_down():
    virtual = with_terms(send([link(5, 20, silence(3, 6)), link(20, 5)]), 1, tier="backup")
    carried = watch(virtual, [3, 8, 11], lambda: virtual.outcome.path_bytes[1])
    outcome = virtual.run(stream(2, 12))
    assert carried[0] == 0
    assert carried[1] == carried[2] > 2.5 * 2 * MBIT
    assert latencies(outcome).max() < 0.5


@pytest.mark.parametrize(("mbit", "least", "most"), [(3, 0, 0), (8, 0.3, 0.75)])
def test_an_overflow_path_carries_data_only_when_the_others_cannot_keep_up(mbit, least, most):
    virtual = with_terms(send([link(5, 20), link(20, 5)]), 1, tier="overflow")
    outcome = virtual.run(stream(mbit, 10))
    assert least <= outcome.path_bytes[1] / outcome.payload_bytes <= most
    assert latencies(outcome).max() < 0.5


@pytest.mark.parametrize("deadline", [0.15, 0.2, 0.5])
def test_an_overflow_path_is_used_before_a_deadline_drops_anything(deadline):
    virtual = with_terms(send([link(5, 20), link(20, 5)], deadline=deadline), 1, tier="overflow")
    assert (latencies(virtual.run(stream(8, 10), until=12)) <= deadline).mean() > 0.95


def test_a_batch_that_is_in_time_has_not_expired_because_its_ack_is_later():
    virtual = send([link(20, 300)], deadline=0.5)
    assert latencies(virtual.run(stream(1, 5), until=10)).max() < 0.5
    assert virtual.controller.expired_bytes == 0
    assert virtual.controller.latency.summary().p50 == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("delay_ms", [10, 300])
def test_a_path_at_rest_is_pinged_every_ten_seconds_however_long_it_is(delay_ms):
    virtual = VirtualSend([link(10, delay_ms)], Auto(), headers=True, transport="tcp")
    sent = watch(virtual, [10, 70], lambda: virtual.outcome.path_bytes[0])
    virtual.run([(0.0, 100), (80.0, 100)])
    assert (sent[1] - sent[0]) / 100 == pytest.approx(6, abs=1)  # a ping is 100 bytes


@pytest.mark.parametrize("outage", [1.3, 3, 4.4])
def test_under_a_deadline_latency_is_normal_within_a_second_of_an_outage(outage):
    links = [link(8, 15, silence(2, 2 + outage)), link(5, 30, silence(2, 2 + outage))]
    outcome = send(links, deadline=0.5).run(stream(4, outage + 5), until=20)
    born, late = np.array(outcome.born), latencies(outcome)
    assert np.isinf(late[(born > 2.2) & (born < 1.4 + outage)]).mean() > 0.9
    assert late[born > 3 + outage].max() < 1.5 * late[(born > 1) & (born < 1.9)].max()


def test_under_a_deadline_an_overloaded_link_spends_itself_on_batches_that_will_be_in_time():
    outcome = send([link(3, 20)], deadline=0.5).run(stream(6, 20), until=22)
    assert (latencies(outcome) <= 0.5).mean() > 0.9 * 3 / 6


class Faulty(Policy):
    def __init__(self, answer):
        self.answer = answer

    def allocate(self, batch, paths):
        return self.answer(batch)


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (lambda batch: 1 / 0, "raised ZeroDivisionError in allocate"),
        (lambda batch: None, "returned None"),
        (lambda batch: [batch.packets], "must return 2 whole numbers"),
        (lambda batch: {0: batch.packets, 1: 0}, "in a list"),
        (lambda batch: [-1, 5], "returned"),
        (lambda batch: [0.5, math.nan], "returned"),
        (lambda batch: [10**9, 0], "returned"),
        (lambda batch: itertools.repeat(1), "returned"),
        (lambda batch: [0, 0], "placed nothing"),
    ],
)
def test_a_faulty_policy_is_named_and_loses_no_data(answer, complaint):
    virtual = send([link(10, 10), link(5, 20)], Faulty(answer))
    assert max(virtual.run(file(0.5), until=30).delivered) < 5
    assert "Faulty" in str(virtual.policy.error)
    assert complaint in str(virtual.policy.error)


def test_a_policy_with_large_packets_that_places_nothing_is_named_too():
    policy = Faulty(lambda batch: [0])
    policy.max_packets = 1
    virtual = send([link(10, 10)], policy)
    assert max(virtual.run(file(0.5), until=30).delivered) < 5
    assert "placed nothing" in str(virtual.policy.error)


def test_an_outage_does_not_count_against_a_policy_that_holds_batches_briefly():
    def hold_for_a_second_after_each_pause(batch):
        if batch.now - times["asked"] > 1:
            times["woke"] = batch.now
        times["asked"] = batch.now
        return [batch.packets if batch.now > times["woke"] + 1 else 0]

    times = {"asked": -9.0}
    virtual = send([link(10, 10, silence(0.1, 8))], Faulty(hold_for_a_second_after_each_pause))
    assert virtual.run([(0.0, 1000)], until=30).delivered[0] < 12
    assert virtual.policy.error is None


def test_a_policy_that_always_picks_a_crawling_path_costs_time_but_not_the_upload():
    picky = Faulty(lambda batch: [batch.packets, 0])
    assert file_time([link(0.1, 10), link(20, 20)], 5, picky) < 60


@pytest.mark.parametrize("ack", [Ack(frames=99, clock=0), Ack(frames=0, clock=0, whole=1)])
def test_an_ack_of_what_was_never_sent_is_a_protocol_error(ack):
    controller = send([link(10, 10)]).controller
    with pytest.raises(ProtocolError):
        controller.acknowledged(controller.paths[0], ack, 1.0)


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_the_reported_latency_is_what_the_receiver_saw(transport):
    # With unequal delays, the news may come first on the shorter path, and seem later by the gap.
    virtual = send([link(8, 30), link(5, 30)], transport=transport)
    truth = latencies(virtual.run(stream(9, 5)))
    assert virtual.controller.latency.summary().p50 == pytest.approx(np.median(truth), abs=0.005)


def test_percentiles_of_an_endless_stream_are_right_to_one_per_cent():
    record, values = LatencyRecord(), np.random.default_rng(1).lognormal(-3, 1, 20_000)
    for value in values:
        record.add(value, 0.0)
    summary = record.summary()
    assert [summary.mean, summary.p50, summary.p95, summary.p99] == pytest.approx(
        [values.mean(), *np.percentile(values, [50, 95, 99])], rel=0.01
    )


def test_the_advised_rate_falls_at_once_and_rises_slowly():
    advice = Advice()
    advice.update(1000, 0, 0.0)
    high = advice.rate
    advice.update(200, 0, 0.1)
    assert advice.rate < 200 < high < 1000
    advice.update(1000, 0, 0.6)
    assert advice.rate < high / 2
    advice.update(1000, 0, 30.0)
    assert advice.rate == pytest.approx(high, rel=0.01)
    advice.update(1000, 0.6, 30.1)
    assert advice.rate < 0.6 * high


def test_the_recent_latency_survives_a_question_from_just_before_the_last_batch():
    record = LatencyRecord()
    record.add(0.2, 5.01)
    assert record.recent(4.95) == 0.2
    assert record.recent(7.5) == 0


def test_a_path_on_tcp_stays_full_after_the_last_batch_has_been_submitted():
    virtual = with_terms(send([link(1, 100), link(10, 20)], transport="tcp"), 1, limit=0.2 * MBIT)
    assert virtual.run(file(9), until=600).delivered[-1] < 1.06 * 9e6 / (1.2 * MBIT)
