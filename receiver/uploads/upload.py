"""The life of one upload.

    offered → receiving → finishing → done
        any of the first three → failed, or suspended when its send ends

Its own task (`run`) opens, syncs, finishes and closes the writer. The send's task writes, so that a
live block reaches the sink with no further task switch and a slow sink holds the window.
"""

import contextlib
import functools
import hashlib
import logging
import time
from collections.abc import Iterator

import trio

from anabranch.errors import ProtocolError
from anabranch.frames import STOPPED, Bye, Report, ReportState
from anabranch.limits import BACKGROUND
from anabranch.receiver.faults import verdict
from anabranch.receiver.hooks.runner import job_for
from anabranch.receiver.shared import Shared, UploadOwner
from anabranch.receiver.sinks.base import (
    CutShortError,
    Description,
    FinalError,
    SinkClosedError,
    Writer,
)
from anabranch.receiver.sinks.fanout.output import Place
from anabranch.receiver.status import DeliveredUpload, IncomingUpload, UploadState
from anabranch.receiver.uploads.flow import Flow
from anabranch.receiver.uploads.names import safe_name
from anabranch.records import End, Offer
from anabranch.text import printable
from anabranch.units import format_size

logger = logging.getLogger(__name__)

FORWARD_INTERVAL = 0.2  # seconds between syncs of a sink that keeps nothing, where they only report
# Bytes after which a sync comes early. The agent keeps a stream's bytes until then; for a file it
# keeps the disk busy, so that the last sync is short.
STREAM_SYNC = 2 * 1024 * 1024
FILE_SYNC = 16 * 1024 * 1024
_MAX_MESSAGE = 1000  # characters


class Upload:
    def __init__(self, offer: Offer, owner: UploadOwner, shared: Shared, lane: int) -> None:
        self.state: UploadState = "offered"
        self.over = False  # done, failed or suspended
        self.error = ""
        self.superseded = False  # a newer send of its device took its place
        self.complete = False  # all that its source gave has been dealt with
        self.closed = trio.Event()
        self._offer = offer
        self._background = lane == BACKGROUND
        self.owner = owner
        self._shared = shared
        self._flow: Flow | None = None
        self._end: End | None = None
        self._skipped = self._final = False
        self._fitted_name = ""  # what the sink makes of its name, if that is free
        self._held, self._digest, self._stored = 0, b"", 0
        self._opened, self._due = trio.Event(), trio.Event()
        self._life, self._step = trio.CancelScope(), trio.CancelScope()
        self._idle = trio.Event()  # clear while the send's task is in the writer
        self._idle.set()
        self.sink = shared.outputs.sink_for(owner.device)
        self._output = shared.outputs.direct(owner.device)
        self._copier = shared.copier if shared.outputs.store_for(owner.device) else None
        self._followed = False  # by the copier
        self._place: Place | None = None
        self._sync_size = FILE_SYNC if offer.kind == "file" else STREAM_SYNC
        self.own_key = _key(offer, owner.device, offer.identity)
        self._key = self._choose_key()
        self._previous = shared.claims.get(self._key)
        shared.claims[self._key] = self
        if offer.kind == "file":
            owner.folder.offered(offer)

    @property
    def label(self) -> str:
        name = self._flow.writer.name if self._flow else self._offer.name[:200]
        return printable(f"{self.owner.device}/{name}")

    async def run(self) -> None:
        try:
            with self._life, self._failing():
                flow = await self._open()
                await self._finish(flow, await self._receive(flow))
            if self.state != "done":
                await self._keep_what_came()
        finally:
            try:
                with trio.CancelScope(shield=True):
                    await self._close()
            finally:
                self.closed.set()  # a successor waits for this, and cannot be cancelled

    async def begin(self, offset: int) -> None:
        await self._opened.wait()
        with self.writing() as flow:
            if flow:
                await self._begin(offset, flow)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Flow | None]:
        """Lend its flow to the send's task, or None once the upload is over.

        An error in the block fails only this upload. A stop interrupts it, and closing waits.
        """
        if not (flow := self._flow) or self.over:
            yield None
            return
        self._idle, self._step = trio.Event(), trio.CancelScope()
        try:
            with self._step, self._failing():
                yield flow
        finally:
            self._idle.set()
        self._sync_early_if_due(flow)

    def end(self, end: End) -> None:
        if not self.over:
            self.state, self._end = "finishing", end
            if self._place:
                self._place.leaving = True
            self._due.set()

    def fail(self, message: str, *, final: bool = False) -> None:
        if not self.over:
            # A disk may be cleared, but a receiver that runs once does not outlive its reader.
            self._final = final or (self._shared.once and not self.sink.durable)
            self.error = message[:_MAX_MESSAGE]
            self._shared.counters.uploads_failed += 1
            self.owner.folder.failed += self._offer.kind == "file"
            logger.error("%s: %s", self.label, printable(self.error))
            self._stop("failed")
            self._report(ReportState.FAILED)

    def suspend(self, bye: Bye | None = None) -> None:
        """Stop without a verdict. The agent can offer the upload again and resume it."""
        if self.state == "receiving" and (flow := self._flow):
            how = f"broken off after {_totals(flow)}"
            if bye and bye.error == STOPPED and self._offer.kind != "file":
                self.complete = bye.reached == flow.position
                if (unsent := (bye.reached or 0) - flow.position) > 0:
                    how += f"; its user stopped it with {format_size(unsent)} still to send"
                else:
                    how = f"ended by its user after {_totals(flow)}"
            logger.info("%s: %s", self.label, how)
        if not self.over:
            self._stop("suspended")

    def status(self) -> IncomingUpload:
        flow, offer = self._flow, self._offer
        return IncomingUpload(
            name=printable(flow.writer.name if flow else offer.name),
            kind=offer.kind,
            state=self.state,
            size=offer.size if offer.kind == "file" else None,
            bytes=flow.position if flow else 0,
            stored=self._stored,
            missing=flow.all_missing if flow else 0,
            gaps=flow.gaps if flow else 0,
            latency=flow.latency if flow else None,
        )

    def _choose_key(self) -> str:
        """A file is known by its name and size, so it resumes wherever its card is mounted.

        The agent checks what is held against its source. Two such files that are under way at
        once are told apart by their identities.
        """
        if self._offer.kind != "file" or self.own_key in self._shared.claims:
            return self.own_key
        key = _key(self._offer, self.owner.device, b"")
        rival = self._shared.claims.get(key)
        if rival and rival.own_key != self.own_key and not (rival.over or rival.owner.absent):
            return self.own_key
        return key

    async def _open(self) -> Flow:
        offer, device = self._offer, self.owner.device
        if previous := self._previous:
            if previous.owner is not self.owner and previous.state != "finishing":
                previous.give_way("a newer send of the same source has taken over")
            await previous.closed.wait()
        if self._background and self.sink.exclusive:
            raise FinalError(
                "the receiver's output takes one upload at a time, and the live stream needs it: "
                "give the receiver a folder with --out"
            )
        quota = functools.partial(self._shared.quota, device)
        upload = Description(
            device,
            safe_name(offer.name),
            offer.kind,
            self._key,
            offer.size,
            quota,
            self.own_key,
            deadline=0.0 if offer.kind == "file" else offer.deadline / 1e6,
            age=self.owner.clock.age,
            absent=lambda: self.owner.absent,
            modified=offer.modified,
            background=self._background,
        )
        writer = await self.sink.open(upload)
        flow = await self._start_flow(upload, writer)
        self._fitted_name = writer.name
        self._held = self._stored = writer.held.size
        self._digest = b"" if upload.live else writer.held.hasher.digest()
        self._report(ReportState.READY)
        self._opened.set()
        return flow

    async def _start_flow(self, upload: Description, writer: Writer) -> Flow:
        self._flow = Flow(upload, writer, upload.deadline, self.owner.clock, self._shared)
        return self._flow

    async def _receive(self, flow: Flow) -> End:
        while not self._end:
            await self._sync_when_due(flow)
        return self._end

    async def _begin(self, offset: int, flow: Flow) -> None:
        if self._output and not self._place:
            self._place = Place(flow.writer.upload, self.give_way)
            self._output.join(self._place)
            if not self._place.first.is_set():
                await self._place.first.wait()
        await flow.begin(offset)
        if self.over:
            return
        self.state = "receiving"
        if self._offer.kind != "file":
            logger.info("%s: live%s", self.label, f" from byte {offset}" if offset else "")
            return
        self._stored, self._skipped = offset, 0 < offset == self._offer.size
        if 0 < offset < self._offer.size:
            logger.info("%s: resuming after %s", self.label, format_size(offset))
        elif offset < self._held < self._offer.size:
            logger.warning(
                "%s: the partial file is damaged or its source has changed, so it starts again",
                self.label,
            )

    async def _sync_when_due(self, flow: Flow) -> None:
        with trio.move_on_after(self.sink.sync_interval if self.sink.durable else FORWARD_INTERVAL):
            await self._due.wait()
        self._due = trio.Event()
        if self.state == "receiving" and flow.position > self._stored:
            await self._sync(flow)

    def _sync_early_if_due(self, flow: Flow) -> None:
        if flow.position - self._stored >= self._sync_size:
            self._due.set()

    async def _sync_writer(self, flow: Flow) -> None:
        position = flow.position
        reached = await flow.writer.sync()
        self._stored = position if reached is None else reached

    async def _sync(self, flow: Flow) -> None:
        if self._copier and flow.writer.upload.live and not self._followed:
            self._followed = True
            self._copier.follow(flow.writer, self.closed)
        await self._sync_writer(flow)
        if self.state != "failed":
            self._report(ReportState.STORED)

    async def _finish(self, flow: Flow, end: End) -> None:
        await flow.finish(end.size, end.digest)
        if self.over:
            return
        finished = self._describe(flow)
        if jobs := self._copier or self._shared.hooks:
            await jobs.add(job_for(finished, flow.writer.upload, end.digest))
        self._shared.finished.appendleft(finished)
        if self._offer.kind == "file":
            self.owner.folder.done(finished.size)
        self.state, self.over, self._stored = "done", True, flow.position
        self._shared.counters.uploads_done += 1
        self._report(ReportState.DONE)
        self.complete = True
        notes = ["already here" if self._skipped else f"received {_totals(flow)}"]
        if flow.writer.name != self._offer.name:
            why = "taken" if self._fitted_name == self._offer.name else "unsafe"
            notes.append(f"offered as {printable(self._offer.name)}, which was {why}")
        logger.info("%s: %s", self.label, "; ".join(notes))

    def _describe(self, flow: Flow) -> DeliveredUpload:
        writer, missing = flow.writer, flow.all_missing
        return DeliveredUpload(
            self.owner.device,
            writer.name,
            self._offer.kind,
            flow.position - missing,
            missing,
            writer.location,
            self._skipped,
            time.time(),
        )

    async def _keep_what_came(self) -> None:
        await self._idle.wait()
        if self._flow and self._flow.position > self._stored and not self._end:
            with contextlib.suppress(Exception):  # what failed may fail again
                await self._sync(self._flow)

    async def _close(self) -> None:
        self.suspend()
        await self._idle.wait()
        if self._previous:
            await self._previous.closed.wait()
            self._previous = None
        if self._flow:
            with self._failing():
                await self._flow.writer.close()
        if self._shared.claims.get(self._key) is self:
            del self._shared.claims[self._key]
        if self._output and self._place:
            self._output.leave(self._place)

    def give_way(self, message: str) -> None:
        self.superseded = True
        self.fail(message, final=True)

    def _stop(self, state: UploadState) -> None:
        self.state, self.over = state, True
        self._life.cancel()
        self._step.cancel()
        self._opened.set()

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever it is, it concerns only this upload
            message, final = verdict(error)
            if isinstance(error, SinkClosedError):
                self._shared.broken = error
            elif isinstance(error, CutShortError):
                self._shared.outputs.cut_short = error
            self._shared.counters.protocol_errors += isinstance(error, ProtocolError)
            if self.over:
                logger.error("%s", printable(message))
            elif self._output and not final:  # the upload was sound, and its sink gave it up
                self._output.error, self._output.failed = message[:_MAX_MESSAGE], True
            self.fail(message, final=final)

    def _report(self, state: ReportState) -> None:
        if self._output and state in (ReportState.STORED, ReportState.DONE):
            self._output.failed = False
        self.owner.report(self._make_report(state))

    def _make_report(self, state: ReportState) -> Report:
        flow = self._flow
        return Report(
            self._offer.upload,
            state,
            self._held,
            self._digest,
            self._stored,
            missing=flow.missing if flow else 0,
            name=flow.writer.name if flow and flow.writer.name != self._offer.name else "",
            message=self.error,
            final=self._final,
            missing_before=flow.writer.held.missing if flow else None,
            durable=self.sink.durable,
        )


def _key(offer: Offer, device: str, identity: bytes) -> str:
    parts = (device, offer.kind, identity.hex(), str(offer.size), offer.name)
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def _totals(flow: Flow) -> str:
    received = format_size(flow.position - flow.all_missing)
    if not flow.all_missing:
        return received
    return f"{received}; {flow.all_missing} bytes missing in {flow.gaps} gap{'s' * (flow.gaps > 1)}"
