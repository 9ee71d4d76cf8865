"""An upload meets the same scene in virtual time and over sockets, or says what it does not."""

import pytest
from pytest import approx

from anabranch.agent import Policy, split
from anabranch.errors import ConfigError

PACED = {"kind": "intermittent", "size": "5kB", "every": "50ms", "duration": "600ms"}
NEAR = {"name": "a", "rate": "8Mbit/s", "delay": "5ms"}
FAR = NEAR | {"delay": "150ms"}
REORDER = {"reorder": {"share": 0.5, "by": "100ms"}}


def scene(*links, **workload):
    return {"workload": PACED | workload, "links": list(links)}


@pytest.fixture(params=["simulated_upload", "socket_upload"])
def upload(request):
    return request.getfixturevalue(request.param)


class Witness(Policy):
    def start(self, context):
        self.context, self.offers, self.deliveries = context, [], []

    def allocate(self, batch, paths):
        if batch.total > 1 or self.context.simulated:  # a real stream opens with a tiny record
            self.offers.append((batch, paths))
        return split(batch.packets, [1] * len(paths))

    def on_delivery(self, delivery):
        self.deliveries.append(delivery)


def test_no_fault_is_spent_on_the_handshake(upload):
    silence = {"kind": "silence", "at": "100ms", "until": "1500ms"}
    done = upload("auto", scene(FAR | {"faults": [silence]}))
    assert done.seconds > 1.5 and done.latency.p99 > 1


def test_no_fault_is_spent_on_opening_the_stream(socket_upload):
    seen = socket_upload(Witness, scene(FAR, duration="100ms")).policy
    offer, (first, _) = seen.deliveries[0], seen.offers[0]
    assert offer.batch < first.number and offer.now <= first.arrived


def test_a_scripted_reset_counts_from_the_first_batch(upload):
    reset = FAR | {"name": "b", "faults": [{"kind": "reset", "at": "400ms"}]}
    offers = upload(Witness, scene(NEAR, reset, duration="1s")).policy.offers
    assert len(offers[0][1]) == 2 and any(len(paths) == 1 for _, paths in offers)


def test_a_link_that_is_silent_at_first_joins_late(upload):
    late = NEAR | {"name": "b", "faults": [{"kind": "silence", "at": "0s", "until": "300ms"}]}
    offers = upload(Witness, scene(FAR, late, duration="2s")).policy.offers
    joined = next(batch.now for batch, paths in offers if len(paths) == 2)
    assert joined - offers[0][0].arrived > 0.1


def test_a_script_cannot_act_after_the_last_byte(upload):
    def late(running):
        while not running.received:
            yield 0.01
        running.links["a"].set_loss(0.1)

    with pytest.raises(ConfigError, match="still waiting"):
        upload("auto", scene(FAR), data=b"x", during=late)


def test_the_papers_queue_takes_no_script(simulated_upload):
    def slow(running):
        yield 0.01
        running.links["a"].set_rate("1Mbit/s")

    with pytest.raises(ConfigError, match="`during` cannot go with `pure`"):
        simulated_upload("jsq", scene(NEAR), data=bytes(500_000), pure=True, during=slow)


def test_set_rate_wins_over_a_rate_fault_and_leaves_a_silence(simulated_upload):
    def slow(running):
        running.links["a"].set_rate("400kbit/s")
        yield 0

    faults = [
        {"kind": "rate", "at": "0s", "rate": "4Mbit/s"},
        {"kind": "silence", "at": "100ms", "until": "300ms"},
    ]
    link = NEAR | {"faults": faults}
    done = simulated_upload("auto", scene(link), data=bytes(50_000), during=slow, transport="tcp")
    assert 1.2 < done.seconds < 1.5


def test_the_seed_reaches_the_policy(upload):
    assert upload(Witness, scene(NEAR), data=b"x", seed=7).policy.context.seed == 7


def test_a_buffer_that_bounds_nothing_is_a_warning(simulated_upload):
    with pytest.warns(UserWarning, match="`buffer` does not bound the queue"):
        simulated_upload("auto", scene(NEAR | {"buffer": "20kB"}), transport="tcp")


def test_loss_that_a_script_sets_on_the_way_back_is_noted(upload):
    def lose(running):
        running.links["a"].set_loss(0, back=0.1)
        yield 0

    done = upload("auto", scene(NEAR | {"udp": False}), data=b"x", transport="tcp", during=lose)
    assert "`back.loss` stalls" in done.notes[0] and "Blocking UDP" in done.notes[1]


def test_an_upload_that_ends_before_auto_leaves_tcp_is_a_warning(simulated_upload):
    with pytest.warns(UserWarning, match="`reorder` is left out"):
        reordered = simulated_upload("auto", scene(FAR | REORDER, duration="400ms"))
    assert reordered.latency == simulated_upload("auto", scene(FAR, duration="400ms")).latency


@pytest.mark.parametrize(
    ("duration", "transport", "noted"), [("2s", None, 1), ("2s", "udp", 0), ("10s", None, 0)]
)
def test_a_short_upload_notes_its_start_on_tcp(simulated_upload, duration, transport, noted):
    done = simulated_upload("auto", scene(FAR | REORDER, duration=duration), transport=transport)
    assert sum("starts on TCP" in note and "`reorder`" in note for note in done.notes) == noted


def test_a_silence_drops_the_acks_on_their_way(simulated_upload):
    def outage(running):
        yield 2.0
        running.links["a"].set_silent(True)
        yield 0.5
        running.links["a"].set_silent(False)

    done = simulated_upload(Witness, scene(FAR, duration="3s"), transport="udp", during=outage)
    assert not [each for each in done.policy.deliveries if 2.0 < each.now < 2.5]


def test_a_reset_in_a_silence_is_not_heard_until_it_ends(simulated_upload):
    def outage(running):
        yield 1.0
        running.links["b"].set_silent(True)
        running.links["b"].reset()
        yield 0.2
        running.links["b"].set_silent(False)

    both = scene(NEAR, FAR | {"name": "b"}, duration="2s")
    offers = simulated_upload(Witness, both, during=outage).policy.offers
    assert 1.2 <= next(batch.now for batch, paths in offers if len(paths) == 1) < 1.35


def test_a_script_can_block_udp_and_the_upload_moves_to_tcp(upload):
    def firewall(running):
        yield 0.3
        running.links["a"].set_udp(False)

    done = upload(Witness, scene(NEAR | {"loss": 0.1}, duration="2s"), during=firewall)
    assert done.received == done.sent and any("On TCP" in note for note in done.notes)
    if done.policy.context.simulated:  # only UDP shows a policy its losses
        losses = [paths[0].loss for _, paths in done.policy.offers]
        assert max(losses) > 0 and losses[-1] == 0


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_policy_sees_the_true_round_trip_window_and_deliveries(simulated_upload, transport):
    def reroute(running):
        yield 5.0
        running.links["a"].set_delay("80ms")

    paced = scene(NEAR | {"delay": "50ms"}, size="1kB", duration="10s")
    seen = simulated_upload(Witness, paced, transport=transport, during=reroute).policy
    before, moving, after = (
        next(paths[0] for batch, paths in seen.offers if batch.now >= time)
        for time in (4.9, 5.4, 9.9)
    )
    # Both delays, and a millisecond for the batch's one packet.
    assert (before.srtt, after.srtt) == approx((0.101, 0.161), abs=0.002)
    assert before.srtt + 0.005 < moving.srtt < after.srtt - 0.005
    assert max(before.rtt_variation, after.rtt_variation) < 0.002 < 0.01 < moving.rtt_variation
    assert [(each.batch, each.size) for each in seen.deliveries] == [
        (number, 1000) for number in range(len(seen.deliveries))
    ]
    assert len(seen.deliveries) > 190  # the upload ends while the last acks are on their way
    delivery = seen.deliveries[80]
    assert (delivery.arrived, delivery.now) == approx((4.0, 4.101), abs=0.002)


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_busy_paths_window_is_a_little_over_what_the_link_holds(simulated_upload, transport):
    link = NEAR | {"delay": "50ms"}  # 100 kB in a round trip
    paced = scene(link, size="60kB", duration="4s")
    path = simulated_upload(Witness, paced, transport=transport).policy.offers[-1][1][0]
    assert 100_000 <= path.window <= 300_000
