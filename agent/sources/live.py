"""The feeder of one live stream. Its source fills a backlog, whatever becomes of the paths."""

import hashlib
import itertools
import logging
import math
import os
from dataclasses import dataclass

import msgspec
import trio

from anabranch import blocking
from anabranch.agent.settings import Settings
from anabranch.agent.sources.backlog import Backlog, StreamLabel
from anabranch.agent.sources.carrier import Carrier
from anabranch.agent.status import UploadProgress
from anabranch.errors import UploadError
from anabranch.frames import Report, to_micros
from anabranch.records import Begin, Block, End, Offer, Withdraw
from anabranch.text import printable
from anabranch.units import format_duration, format_size

INLINE_HASH = 512 * 1024  # bytes: a larger piece is bulk, and hashing it would hold up the acks
GAP_LOG_INTERVAL = 5.0  # seconds: a lossy stream must not flood the log
FIRST_RETRY, LAST_RETRY = 0.5, 5.0  # seconds before a failed stream is offered again; it doubles
RETRY_LOG_INTERVAL = 60.0  # seconds between reminders of the same failure
# A retry starts slowly: a whole window sent into every failing try would use up a metered path, and
# a full disk may still take the few bytes that fit its last block.
TRIAL_REPORTS = 3  # of stored data, after which the trouble is over
TRIAL_GROWTH = 16  # bytes that may be unconfirmed for each that this try has had stored
TRIAL_WAIT = 3.0  # seconds to wait for each report: a few of the receiver's syncs
# Seconds of retries for a stream that has ended and has no spool: someone is waiting for the exit.
LAST_PATIENCE = 30.0

# A 1.0.0 receiver marks no failure as final. These words of its messages tell the ones that are.
_FINAL = ("a newer send", "shorten", "folders deep", "SHA-256", "declined", "exited with status")

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Trouble:
    since: float
    ended: float = math.inf  # when it was first seen with the source ended
    pause: float = FIRST_RETRY
    reports: int = 0  # of stored data, in this try
    message: str = ""
    logged_at: float = -math.inf


class LiveFeeder:
    def __init__(
        self,
        label: StreamLabel,
        backlog: Backlog,
        deadline: float | None = None,
        patience: float = Settings().patience,
    ) -> None:
        self.routing_key = label.identity
        self.label = label
        self.backlog = backlog
        self.deadline = deadline
        self.whole = not deadline  # whether a gap is a failure
        self.background_turn = trio.Lock()  # held by whoever submits to the background lane
        self.done = False
        self.failure = ""  # why the source ended early
        self.reading = trio.CancelScope()  # around the task that reads the source
        self._furthest = backlog.end  # no receiver can have more than this
        self._resumed: int | None = None
        self._sent = self._reached = 0
        self._missing_base = 0  # what to add to the gaps that this receiver knows of
        self._logged_at = -math.inf
        self._patience = patience
        self._broken_off = ""  # why a sink that keeps nothing failed midway, with bytes in hand
        self._trouble: _Trouble | None = None  # while the receiver is failing the stream
        self._for_report = trio.lowlevel.ParkingLot()

    @property
    def given(self) -> int:
        return self.backlog.end

    def progress(self) -> UploadProgress:
        backlog = self.backlog
        return UploadProgress(
            name=self.label.name,
            bytes=self._sent,
            resumed=self._resumed or 0,
            stored=max(0, backlog.stored - backlog.missing),
            dropped=backlog.dropped,
            missing=backlog.missing,
            queued=backlog.queued,
            files=1,
            files_done=int(self.done),
        )

    def check_whole(self) -> None:
        """Raise `UploadError` for a source that failed, or a gap that no deadline asked for."""
        if self.failure:
            raise UploadError(self.failure)
        if self._broken_off and self.whole:
            raise UploadError(f"{self._broken_off}; the stream went on, but may have a gap there")
        lost = max(self.backlog.missing, self.backlog.dropped)
        if lost and self.whole:
            what = "the rest has arrived" if self.done else "the recording will have a gap"
            raise UploadError(
                f"{printable(self.label.name)}: {lost} bytes were lost to a full queue or a "
                f"damaged spool; {what}"
            )

    async def feed(self, carrier: Carrier) -> None:
        label = self.label
        for number in itertools.count(step=2):  # the odd ones are for files beside the stream
            report = await self._offer(number, carrier)
            if report.state == "done":
                break
            if report.state == "failed":
                await self._bear(report)
        self.done = True
        if report.name:
            logger.info("%s arrived as %s", printable(label.name), printable(report.name))
        if self.failure:
            raise UploadError(f"{self.failure}; what came before that has arrived")

    async def _offer(self, number: int, carrier: Carrier) -> Report:
        """Offer the stream and send it, until the receiver's verdict."""
        label, deadline = self.label, to_micros(self.deadline or 0)
        fill = bool(deadline) and self.whole
        offer = Offer(number, label.name, label.kind, label.identity, 0, deadline, fill=fill)
        await carrier.submit(offer)
        report = await carrier.report()
        if report.state != "failed" and max(report.held, report.reached) > self._furthest:
            await carrier.submit(Withdraw(number, "its spool lost bytes that are recorded here"))
            while (await carrier.report()).state != "failed":
                pass
            self._start_anew()
        elif report.state != "failed":
            self._resume(report)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send, number, carrier)
                while report.state not in ("done", "failed"):
                    report = await carrier.report()
                    self._hear(report)
                nursery.cancel_scope.cancel()
        return report

    async def _bear(self, failure: Report) -> None:
        """Wait for the next try, while the source goes on filling the backlog, or give up."""
        backlog, now = self.backlog, trio.current_time()
        why = printable(f"{self.label.name}: {failure.message}")
        nothing_left = backlog.closed and 0 < backlog.end <= backlog.stored
        if _is_final(failure) or nothing_left:
            raise UploadError(why)
        if failure.durable is False and self._reached:
            self._broken_off = why
        trouble = self._trouble = self._trouble or _Trouble(now)
        if backlog.closed and self._patience < math.inf:
            trouble.ended = min(trouble.ended, now)
        if now >= min(trouble.since + self._patience, trouble.ended + LAST_PATIENCE):
            raise UploadError(f"{why} (tried for {format_duration(now - trouble.since)})")
        if why != trouble.message or now - trouble.logged_at >= RETRY_LOG_INTERVAL:
            trouble.message, trouble.logged_at = why, now
            logger.warning("%s; meanwhile the agent queues the stream and retries", why)
        await trio.sleep(trouble.pause)
        trouble.pause, trouble.reports = min(LAST_RETRY, 2 * trouble.pause), 0

    def _start_anew(self) -> None:
        """New bytes have taken offsets that the receiver holds, so they need a new recording."""
        if self.label.identity != self.routing_key:
            raise UploadError("the receiver claims to hold part of a stream that is new to it")
        logger.warning(
            "the receiver has more of %s than the spool, which is damaged or an old copy: "
            "the stream goes on in a new file, which may repeat the end of the last",
            printable(self.label.name),
        )
        self._relabel()

    def _relabel(self) -> None:
        self.label = msgspec.structs.replace(self.label, identity=os.urandom(16))
        self.backlog.relabel(self.label)

    def _resume(self, ready: Report) -> None:
        held = ready.held
        unheld = max(0, self.backlog.stored - held)  # bytes that were reported as stored even so
        if ready.missing_before is None:
            # A sink that keeps nothing counts all before as a gap, though it was delivered.
            self._missing_base = self.backlog.missing - unheld
        else:
            # A gap at the very end is reported at once, but written down only with what follows.
            self.backlog.missing = max(0, self._missing_base + ready.missing_before + unheld)
        self.backlog.release(held)
        self.backlog.rewind()
        if self._resumed is None:
            self._resumed = self.backlog.stored

    async def _send(self, number: int, carrier: Carrier) -> None:
        backlog, hasher = self.backlog, hashlib.sha256()
        await carrier.submit(Begin(number, start := backlog.stored))
        while piece := await backlog.take():
            born = None if piece.born is None else to_micros(piece.born)
            self._furthest = max(self._furthest, piece.end)
            block = Block(piece.offset, born, piece.datagrams)
            await carrier.submit(block, piece.data, born=piece.born, deadline=self.deadline)
            if piece.end > self._reached:
                self._sent += piece.end - max(piece.offset, self._reached)
                self._reached = piece.end
            if len(piece.data) > INLINE_HASH:
                await blocking.in_thread(hasher.update, piece.data)
            else:
                hasher.update(piece.data)
            if self._trouble and self.whole:
                await self._go_slowly_after_failure(piece.end, start)
        self._furthest = backlog.end
        await carrier.submit(End(number, backlog.end, hasher.digest()))

    async def _go_slowly_after_failure(self, sent: int, start: int) -> None:
        unconfirmed, proven = sent - self.backlog.stored, self.backlog.stored - start
        if self._trouble and unconfirmed > TRIAL_GROWTH * proven:
            with trio.move_on_after(TRIAL_WAIT):
                await self._for_report.park()

    def _stored(self, report: Report) -> None:
        self.backlog.release(min(report.stored, self._furthest))

    def _hear(self, report: Report) -> None:
        if report.state == "failed":
            return  # the next offer is told what was kept
        self._for_report.unpark_all()
        if trouble := self._trouble:
            trouble.reports += 1
            if trouble.reports >= TRIAL_REPORTS:
                logger.info("%s: the receiver is storing it again", printable(self.label.name))
                self._trouble = None
        # It can fall: a receiver that was killed may find that it holds what it called a gap.
        known = (report.missing_before or 0) + report.missing
        before = self.backlog.missing
        missing = self.backlog.missing = max(0, self._missing_base + known)
        self._stored(report)
        if missing > before and trio.current_time() - self._logged_at >= GAP_LOG_INTERVAL:
            self._logged_at = trio.current_time()
            name, size = printable(self.label.name), format_size(missing)
            logger.warning("%s: gaps of %s so far", name, size)


def _is_final(failure: Report) -> bool:
    if failure.durable is None:  # every later receiver says whether its sink keeps the upload
        return failure.final or any(words in failure.message for words in _FINAL)
    return failure.final
