"""Changing a link while an upload runs. Each script serves both kinds of upload."""

import traceback

import pytest

from anabranch.agent import Policy
from anabranch.emulator import check_policy, simulate
from anabranch.errors import ConfigError, PolicyError

PACED = {"kind": "intermittent", "size": "5kB", "every": "50ms", "duration": "600ms"}
LINK = {"name": "a", "rate": "8Mbit/s", "delay": "5ms"}
SCENE = {"workload": PACED, "links": [LINK]}


def scene(link):
    return {"workload": PACED, "links": [link]}


@pytest.fixture(params=["simulated_upload", "socket_upload"])
def upload(request):
    return request.getfixturevalue(request.param)


def test_nothing_arrives_in_a_silence_and_all_does_after_it(upload):
    def outage(running):
        while not running.received:
            yield 0.01
        running.links["a"].set_silent(True)
        yield 0.2
        before = running.received
        yield 0.6
        assert running.received == before < 60_000
        running.links["a"].set_silent(False)

    done = upload("auto", SCENE | {"workload": PACED | {"duration": "1s"}}, during=outage)
    assert done.received == done.sent


@pytest.mark.parametrize(
    ("method", "value", "least"),
    [("set_rate", "400kbit/s", 1.0), ("set_delay", "400ms", 0.95)],
)
def test_a_slower_link_makes_a_longer_upload(upload, method, value, least):
    def worsen(running):
        getattr(running.links["a"], method)(value)
        yield 0

    assert upload("auto", SCENE, during=worsen).seconds > least


def test_a_reset_ends_the_connection_and_loses_nothing(upload):
    class Watcher(Policy):
        alone = False

        def allocate(self, batch, paths):
            self.alone |= [path.index for path in paths] == [0]
            return [batch.packets] + [0] * (len(paths) - 1)

    def reset(running):
        yield 0.1
        running.links["b"].reset()

    scene = {"workload": PACED, "links": [LINK, LINK | {"name": "b", "delay": "100ms"}]}
    done = upload(Watcher, scene, during=reset)
    assert done.policy.alone and done.received == done.sent


@pytest.mark.parametrize("live", [False, True])
def test_loss_is_applied(upload, live):
    def lose(running):
        running.links["a"].set_loss(0.2)
        yield 0

    link = LINK | {"delay": "50ms", "loss": 0.0 if live else 0.2}
    done = upload("auto", SCENE | {"links": [link]}, transport="tcp", during=lose if live else None)
    assert done.latency.p99 > 0.15  # without loss, each batch takes 55 ms
    assert any("`loss`" in note for note in done.notes)


def test_a_key_with_no_effect_is_a_warning(upload):
    with pytest.warns(UserWarning, match="`mtu` is left out"):
        upload("auto", {"links": [LINK | {"mtu": 1280}]}, data=b"x", transport="tcp")


def test_a_result_says_that_its_tcp_is_too_fast():
    link = {"name": "far", "rate": "30Mbit/s", "delay": "50ms", "loss": 0.05}
    found = simulate(scene(link), "auto", replications=1, transport="tcp")
    assert "Reno would carry about 634 kbit/s" in found.to_json()
    assert not simulate(scene(link), "auto", replications=1, transport="udp").notes
    assert simulate(scene(link | {"udp": False}), "auto", replications=1).notes == found.notes


@pytest.mark.parametrize(("transport", "seen"), [(None, True), ("udp", True), ("tcp", False)])
def test_the_transport_decides_whether_a_policy_sees_loss(upload, transport, seen):
    class Watcher(Policy):
        loss = 0.0

        def allocate(self, batch, paths):
            self.loss = max(self.loss, paths[0].loss)
            return [batch.packets]

    lossy = {
        "links": [LINK | {"loss": 0.1}],
        "workload": PACED | {"size": "20kB", "duration": "1s"},
    }
    done = upload(Watcher, lossy, transport=transport)
    assert (done.policy.loss > 0) == seen and done.received == done.sent


def outlasts(running):
    yield 60


def asserts(running):
    yield 0
    assert running.now > 100


def yields_nothing(running):
    yield


@pytest.mark.parametrize(
    ("script", "error", "message"),
    [
        (outlasts, ConfigError, "lengthen the workload"),
        (asserts, AssertionError, "100"),
        (yields_nothing, ConfigError, "yield seconds"),
        (lambda running: None, ConfigError, "generator function"),
    ],
)
def test_a_script_that_fails_or_never_ends_fails_the_test(upload, script, error, message):
    with pytest.raises(error, match=message):
        upload("auto", SCENE, data=bytes(20_000), during=script)


class Buggy(Policy):
    def allocate(self, batch, paths):
        return self.share_out(batch)

    def share_out(self, batch):
        return [batch.packets // 0]


def assert_leads_to_the_bug(caught):
    text = "".join(traceback.format_exception(caught.value))
    assert "return self.share_out(batch)" in text and "return [batch.packets // 0]" in text


def test_an_upload_keeps_the_traceback_of_a_policy(upload):
    with pytest.raises(PolicyError) as caught:
        upload(Buggy, SCENE, data=b"x")
    assert_leads_to_the_bug(caught)


def test_the_conformance_suite_keeps_the_traceback_of_a_policy():
    with pytest.raises(PolicyError) as caught:
        check_policy(Buggy, only="one path")
    assert_leads_to_the_bug(caught)
