"""A live stream outlasts a receiver that cannot store it for a while."""

import contextlib
import math

import pytest
import trio
from msgspec.structs import replace

from anabranch.agent.sources.backlog import MemoryBacklog
from anabranch.agent.sources.live import LiveFeeder, StreamLabel
from anabranch.errors import UploadError
from anabranch.frames import Report
from anabranch.records import Offer
from tests.support.carrier import FakeCarrier

LABEL = StreamLabel("live", "stream", b"identity")


class Filling(FakeCarrier):
    """Between two times, an upload fails once it passes `slack` blocks, and its rest is dropped."""

    def __init__(self, start, end, message="no space left", final=False, slack=0, durable=None):
        super().__init__(delay=0.05, rate=1e6)
        self._full, self._failed = (start, end), None
        self._slack = slack
        self._failure = Report(0, "failed", message=message, final=final, durable=durable)

    def _block(self, block, payload):
        if self._failed == self._upload:
            return
        if self._full[0] <= trio.current_time() < self._full[1] and self._blocks >= self._slack:
            self._failed = self._upload
            self._say(replace(self._failure, upload=self._upload))
        else:
            super()._block(block, payload)

    def _end(self, end):
        if self._failed != self._upload:
            super()._end(end)


@pytest.mark.parametrize("slack", [0, 1])
async def test_a_full_disk_is_waited_out_cheaply_with_no_gap(clock, caplog, slack):
    feeder, carrier = LiveFeeder(LABEL, MemoryBacklog()), Filling(10, 100, slack=slack)
    pieces = [bytes([number]) * 1000 for number in range(120)]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(feeder.feed, carrier)
        for piece in pieces:
            feeder.backlog.add(piece, trio.current_time())
            await trio.sleep(1)
        assert feeder.progress().stored == 120_000
        feeder.backlog.close()
    assert carrier.disk["live"] == b"".join(pieces)
    assert (feeder.progress().missing, feeder.progress().bytes) == (0, 120_000)
    assert len(carrier.payload) < (450_000 if slack else 150_000)  # a few pieces a try
    assert caplog.text.count("no space left") == 2  # once a minute


@pytest.mark.parametrize(
    ("message", "final", "patience", "ended", "seconds"),
    [
        ("never", True, math.inf, False, 0),
        ("a newer send of the same source has taken over", False, math.inf, False, 0),
        ("no space left", False, 100, False, 100),
        ("no space left", False, 100, True, 30),
    ],
)
async def test_when_the_agent_gives_up(clock, message, final, patience, ended, seconds):
    feeder = LiveFeeder(LABEL, MemoryBacklog(), patience=patience)
    feeder.backlog.add(b"x", 0.0)
    if ended:
        feeder.backlog.close()
    with pytest.raises(UploadError, match=message):
        await feeder.feed(carrier := Filling(0, math.inf, message, final))
    assert seconds <= trio.current_time() < seconds + 6
    assert (len(carrier.records(Offer)) == 1) == (seconds == 0)


async def test_only_a_released_receivers_words_make_a_failure_final(clock):
    message = "the receiver's command exited with status 1 before the end"
    feeder = LiveFeeder(LABEL, MemoryBacklog())
    feeder.backlog.add(b"x", 0.0)
    feeder.backlog.close()
    await feeder.feed(carrier := Filling(0, 5, message, durable=False))
    assert carrier.disk["live"] == b"x"


@pytest.mark.parametrize(("mended", "arrives"), [(120, True), (140, False)])
async def test_the_last_patience_counts_from_the_sources_end(clock, nursery, mended, arrives):
    async def end_later():
        await trio.sleep(100)
        feeder.backlog.close()

    feeder = LiveFeeder(LABEL, MemoryBacklog())
    feeder.backlog.add(b"x", 0.0)
    nursery.start_soon(end_later)
    with contextlib.suppress(UploadError):
        await feeder.feed(Filling(0, mended))
    assert feeder.done == arrives
