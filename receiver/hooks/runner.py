"""Runs the queued jobs, a few at a time, and puts off those that fail."""

import abc
import contextlib
import logging
import math
import os
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from anabranch import blocking
from anabranch.database import StateError
from anabranch.errors import UploadError, reason
from anabranch.receiver.hooks.queue import Arrival, Hold, HookJob, HookQueue
from anabranch.receiver.sinks.base import Description
from anabranch.receiver.status import DeliveredUpload, HookStatus
from anabranch.text import printable
from anabranch.units import format_duration

MAX_RUNNING = 8  # jobs at once
TIME_LIMIT = 3600.0  # seconds for one command: enough to transcode a long clip
EXIT_TIME = 3.0  # seconds between SIGTERM and SIGKILL
FIRST_RETRY = 10.0  # seconds after a failure; it doubles, up to an hour
MAX_ATTEMPTS = 12  # which take about three and a half hours
DISK_RETRY = 5.0  # seconds before a queue that failed is tried again
MAX_UNSAVED = 1000  # jobs of live streams that wait in memory meanwhile

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Commit:
    """Arrivals that share one sync."""

    arrivals: list[Arrival] = field(default_factory=list)
    over: trio.Event = field(default_factory=trio.Event)
    failed: bool = False


def job_for(finished: DeliveredUpload, upload: Description, digest: bytes) -> Arrival:
    details = describe_job(upload, finished.name, finished.location) | {
        "ANABRANCH_SIZE": str(finished.size),
        "ANABRANCH_MISSING": str(finished.missing),
        "ANABRANCH_SHA256": "" if upload.live else digest.hex(),
    }
    # An agent that missed `done` ends its stream again, perhaps after the command has moved it.
    return Arrival(details, finished.was_there or upload.live)


def describe_job(upload: Description, name: str, location: str) -> dict[str, str]:
    """The details that are known before an upload has finished."""
    return {
        "ANABRANCH_DEVICE": upload.device,
        "ANABRANCH_NAME": name,
        "ANABRANCH_KIND": upload.kind,
        "ANABRANCH_SIZE": "",
        "ANABRANCH_SHA256": "",
        "ANABRANCH_LOCATION": location,
        "key": upload.key,
        "modified": "" if upload.modified is None else str(upload.modified),
    }


class JobRunner(abc.ABC):
    """`run` must be running for as long as uploads finish. The caller closes the queue."""

    def __init__(self, queue: HookQueue) -> None:
        self._queue = queue
        self._commit = _Commit()
        self._outcomes: list[tuple[HookJob, float | None]] = []  # with the time of a next attempt
        self._taken: set[int] = set()  # jobs that run, or whose outcome is not yet on disk
        self._releases: list[tuple[int, bool]] = []
        self._holds = 0  # jobs that are held, or whose release is not yet on disk
        self._failures = 0
        self._news, self._quiet = trio.Event(), trio.lowlevel.ParkingLot()
        self._complaint = ""
        self._draining = False

    def status(self) -> HookStatus:
        running = len(self._taken) - len(self._outcomes)
        return HookStatus(running, max(0, self._queue.waiting - len(self._taken)), self._failures)

    async def add(self, arrival: Arrival) -> None:
        """Queue the job for an upload, durably.

        Raises `UploadError` for a file if the disk refuses, so that its agent offers it again.
        A live stream has only one end, so its job then waits in memory.
        """
        commit = self._add_soon(arrival)
        await commit.over.wait()
        if commit.failed and arrival.details["ANABRANCH_KIND"] == "file":
            what = self._queue.what
            raise UploadError(f"it arrived, but the receiver cannot queue {what}: see its log")

    async def drain(self) -> None:
        """Wait until every job has run. Those that failed are left for a later attempt."""
        self._draining = True
        self._news.set()
        try:
            await self._quiet.park()
        finally:
            self._draining = False
            self._news.set()

    async def run(self) -> None:
        """If cancelled, it ends the jobs, and the next receiver runs them again."""
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    self._news = trio.Event()
                    try:
                        for arrival in await self._save():
                            if arrival.hold and arrival.number:
                                self._holds += 1
                                nursery.start_soon(self._release, arrival.number, arrival.hold)
                        wake = await self._start_what_is_due(nursery)
                        self._complaint = ""
                    except StateError as error:
                        if self._complaint != str(error):
                            logger.error("%s %s", self._queue.what, error)
                        self._complaint, wake = str(error), trio.current_time() + DISK_RETRY
                    busy = len(self._taken) > len(self._outcomes) or wake <= trio.current_time()
                    if not (busy or self._holds > len(self._releases) or self._news.is_set()):
                        self._quiet.unpark_all()
                    with trio.move_on_at(wake):
                        await self._news.wait()
        finally:
            with trio.CancelScope(shield=True), contextlib.suppress(StateError):
                await self._save()

    @abc.abstractmethod
    async def _try(self, job: HookJob) -> tuple[str, float | None]:
        """Do a job. Returns how it failed, if it did, and the seconds until any next attempt."""

    def _add_soon(self, arrival: Arrival) -> _Commit:
        self._commit.arrivals.append(arrival)
        self._news.set()
        return self._commit

    async def _release(self, number: int, hold: Hold) -> None:
        needed = await hold()
        self._releases.append((number, needed))
        self._news.set()

    async def _save(self) -> Sequence[Arrival]:
        commit, outcomes, releases = self._commit, self._outcomes[:], self._releases[:]
        if not (commit.arrivals or outcomes or releases):
            return ()
        await trio.lowlevel.checkpoint_if_cancelled()
        self._commit = _Commit()
        try:
            with trio.CancelScope(shield=True):
                await blocking.in_thread(self._queue.update, commit.arrivals, outcomes, releases)
        except StateError:
            commit.failed = True
            live = [each for each in commit.arrivals if each.details["ANABRANCH_KIND"] != "file"]
            self._commit.arrivals[:0] = live[-MAX_UNSAVED:]
            raise
        finally:
            commit.over.set()
        del self._outcomes[: len(outcomes)]
        self._taken -= {job.number for job, _ in outcomes}
        del self._releases[: len(releases)]
        self._holds -= len(releases)
        return commit.arrivals

    async def _start_what_is_due(self, nursery: trio.Nursery) -> float:
        """Returns when the next job falls due."""
        if not (room := MAX_RUNNING - len(self._taken)):
            return math.inf
        now = -math.inf if self._draining else trio.current_time()  # a drain starts no retries
        jobs, wake = await blocking.in_thread(self._queue.due, now, room, {*self._taken})
        for job in jobs:
            self._taken.add(job.number)
            nursery.start_soon(self._attempt, job)
        return math.inf if wake is None or (self._draining and wake > now) else wake

    async def _attempt(self, job: HookJob) -> None:
        failure, pause = await self._try(job)
        if failure:
            self._failures += 1
            then = "giving up" if pause is None else f"again in {format_duration(pause)}"
            label = "/".join(job.details.get(f"ANABRANCH_{key}", "") for key in ("DEVICE", "NAME"))
            logger.error("%s; %s", printable(f"{label}: {self._queue.what} {failure}"), then)
        self._outcomes.append((job, None if pause is None else trio.current_time() + pause))
        self._news.set()


class HookRunner(JobRunner):
    """`readers(key)` gives an event for each sink that has yet to read that upload's recording."""

    def __init__(
        self, words: Sequence[str], queue: HookQueue, readers: Callable[[str], Sequence[trio.Event]]
    ) -> None:
        super().__init__(queue)
        self._words = words
        self._readers = readers

    async def add(self, arrival: Arrival) -> None:
        """The command waits for those sinks, since it may well move the recording away."""
        readers = self._readers(arrival.details["key"])

        async def until_read() -> bool:
            for reader in readers:
                await reader.wait()
            return True

        arrival.hold = until_read if readers else None
        await super().add(arrival)

    async def _try(self, job: HookJob) -> tuple[str, float | None]:
        if not (failure := await _execute(self._words, job)):
            return "", None
        if job.failures + 1 >= MAX_ATTEMPTS:
            return f"{failure}, at the last of {MAX_ATTEMPTS} attempts", None
        return failure, min(FIRST_RETRY * 2**job.failures, TIME_LIMIT)


async def _execute(words: Sequence[str], job: HookJob) -> str:
    """Run the command, and say how it failed if it did."""
    details = {key: value for key, value in job.details.items() if key.isupper()}
    environment = os.environ | details | {"ANABRANCH_ATTEMPT": str(job.failures + 1)}
    with trio.move_on_after(TIME_LIMIT):
        try:
            ended = await trio.run_process(
                words,
                env=environment,
                stdout=2,  # standard output may be a sink
                check=False,
                start_new_session=True,
                deliver_cancel=_end_group,
            )
        except (OSError, ValueError) as error:
            return f"could not be started: {reason(error)}"
        if (status := ended.returncode) < 0:
            return f"was ended by signal {-status}"
        return f"exited with status {status}" if status else ""
    return f"was stopped after {format_duration(TIME_LIMIT)}"


async def _end_group(process: trio.Process) -> None:
    if sys.platform == "win32":
        process.kill()
    else:
        for number in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(OSError):
                os.killpg(process.pid, number)
            await trio.sleep(EXIT_TIME)
