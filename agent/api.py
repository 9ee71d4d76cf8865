"""Sending from a program. docs/api.md is the guide."""

import contextlib
import functools
import math
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Literal, Unpack

import msgspec
import trio

from anabranch import blocking
from anabranch.agent.driver.chunklog import ChunkLog
from anabranch.agent.driver.on_demand import OnDemandSender
from anabranch.agent.driver.sender import Sender
from anabranch.agent.paths import find_routes
from anabranch.agent.paths.host import state_folder
from anabranch.agent.policies import load_policy
from anabranch.agent.policy import Policy
from anabranch.agent.settings import Settings, TransportName
from anabranch.agent.sources.backlog import MAX_PIECE
from anabranch.agent.sources.beside import MixedFeeder
from anabranch.agent.sources.catalog import warn_of_file_patterns
from anabranch.agent.sources.choose import AnyFeeder, Handling, open_feeder, open_live
from anabranch.agent.sources.datagrams import MAX_DATAGRAM
from anabranch.agent.sources.files import FileFeeder
from anabranch.agent.sources.live import LiveFeeder
from anabranch.agent.sources.rules import FileOptions, FileRules
from anabranch.agent.sources.spool import DEFAULT_SIZE
from anabranch.agent.status import SendStatus
from anabranch.agent.trio_only import trio_block
from anabranch.errors import ConfigError, ungrouped
from anabranch.ticket import Ticket, find_ticket

LAST_READS = 0.1  # seconds for which a source that is being stopped is read, to empty its buffer

StrPath = str | os.PathLike[str]


class Options(FileOptions, total=False):
    """The keywords of `send`, `open_send` and `open_stream`. Times are seconds, sizes bytes.

    to: The ticket, its text, or "@FILE". The default is $ANABRANCH_TICKET.
    paths: Like "iface:wwan0,cap=5GB/month". The default is every interface that works.
    policy: A name with any options, or a `Policy` that no other send uses. The default is "auto".
    exclude: Patterns of interfaces and relays to leave alone, like "docker*".
    discover: Also use the relays that announce themselves nearby.
    state: The folder for byte caps, resolved names and what was sent. The default is the user's.
    rescue: Send overdue packets again on another path. It is on by default.
    redundancy: The budget for speculative copies, from 0 to 1 of the payload. The default is 0.1.
    transport: `auto` (UDP where it works, else TCP), `udp` or `tcp`, for paths that name none.
    connect_timeout: How long to wait for the first answer: 15, or `math.inf` with a spool or watch.
    patience: How long to wait with every path down: 600, or `math.inf` with a spool or watch.
    log: A file to which each chunk's time is appended, for `anabranch fit`.
    name: The name under which a single source arrives, or "FOLDER/" to arrive in.
    deadline: Live data that cannot arrive within this long of being read is skipped.
    spool: A folder in which live data is queued, so that it outlasts outages and restarts.
        With a deadline too, what was skipped follows later, so that the recording is whole.
    spool_size: The most that the spool holds. The default is 1 GB.
    from_start: The pipe repeats itself on every run, so skip what the spool has already had.
    watch: Keep sending the folders as files appear, until `Send.finish`. It implies `remember`.
    settle: How long a file must be unchanged before it is sent: 0, or 5 with `watch`.
    skip, only: Patterns of files to leave out, and of the only ones to send, like "*.tmp".
    per_card: Put each memory card's files in a folder of their own.
    remove_source: Delete each file once the receiver has stored that very content durably.
    dry_run: Connect to nothing and change nothing. `results` tells what would be sent.
    remember: Keep what the receiver confirms in `state`, and do not offer it again.
    forget: First forget what was sent from these sources.
    on_file: Called with each file's result, in the send's own thread. It must not block.
    """

    to: Ticket | str | None
    paths: Sequence[str]
    policy: Policy | str
    exclude: Sequence[str]
    discover: bool
    state: StrPath | None
    rescue: bool
    redundancy: float
    transport: TransportName
    connect_timeout: float | None
    patience: float | None
    log: StrPath | None
    name: str | None
    deadline: float | None
    spool: StrPath | None
    spool_size: int
    from_start: bool


class Send:
    """A running send. `open_send` makes one."""

    def __init__(self, sender: Sender | OnDemandSender, feeder: AnyFeeder) -> None:
        self._sender = sender
        self._feeder = feeder
        self._live, self._files = _parts(feeder)
        self._confirmed = trio.Event()
        self._over = False

    def status(self) -> SendStatus:
        """A snapshot. Once the send is over, it holds the final figures."""
        status = self._sender.status()
        if self._over and self._files:
            progress, results = self._feeder.progress(), self._files.results()
            status = msgspec.structs.replace(status, progress=progress, results=results)
        return status

    def finish(self) -> None:
        """Stop reading a live source, so that its upload ends.

        A watch takes a last look, sends what then settles, and ends. Other files are not affected.
        """
        if self._live:
            reading = self._live.reading
            reading.deadline = min(reading.deadline, trio.current_time() + LAST_READS)
        if self._files:
            self._files.finish()

    async def wait(self) -> SendStatus:
        """Wait until the receiver has confirmed everything. Cancelling this stops nothing."""
        await self._confirmed.wait()
        return self.status()

    def _check_whole(self) -> None:
        if self._live:
            self._live.check_whole()

    async def _run(self) -> None:
        try:
            await self._sender.run()
        finally:
            self._over = True
        self._confirmed.set()


class Stream:
    """A live upload that the program writes. `open_stream` makes one."""

    def __init__(self, running: Send, feeder: LiveFeeder) -> None:
        self._send = running
        self._backlog = feeder.backlog
        self._datagrams = feeder.label.kind == "datagrams"
        self._writing = trio.Lock()

    def status(self) -> SendStatus:
        """A snapshot. An encoder should produce no more than its `advised_rate`."""
        return self._send.status()

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        """Send `data` at once, as one batch if it is at most 1 MiB.

        It waits while the queue is full and, with a spool, until `data` is on disk. If it is
        cancelled, each MiB of `data` has been taken whole or not at all.

        Raises `ValueError` for a datagram over 65,535 bytes, and `trio.ClosedResourceError` after
        the stream's block.
        """
        backlog, born, data = self._backlog, trio.current_time(), bytes(data)
        if self._datagrams and len(data) > MAX_DATAGRAM:
            raise ValueError(f"a datagram is at most {MAX_DATAGRAM} bytes, not {len(data)}")
        lengths = ((len(data), 0),) if self._datagrams else ()
        async with self._writing:
            for start in range(0, len(data) or len(lengths), MAX_PIECE):
                await backlog.wait_for_room()
                if backlog.closed:
                    raise trio.ClosedResourceError("the stream has ended")
                backlog.add(data[start : start + MAX_PIECE], born, lengths)
        await backlog.settle()


async def send(*sources: StrPath, **options: Unpack[Options]) -> SendStatus:
    """Send files and folders, one live source, or both, and return once the receiver has it all.

    Each source is written as for `anabranch send`, and `Options` describes the keywords. This runs
    under trio: for asyncio use `anabranch.agent.aio`, and for plain code `anabranch.agent.sync`.

    Raises `ConfigError` before connecting if an argument is wrong, `UploadError` if anything was
    not delivered, and `PolicyError` if the policy was faulty and a fallback delivered the data.
    If it is cancelled, it takes up to a second to tell the receiver. After an error or a
    cancellation, the same call resumes the files.
    """
    async with open_send(*sources, **options) as running:
        return await running.wait()


@trio_block
async def open_send(*sources: StrPath, **options: Unpack[Options]) -> AsyncIterator[Send]:
    """As `send`, in the background of an `async with` block. Leaving the block waits for it.

    If the send fails, the block is cancelled and the error is raised from it. If the block raises
    or is cancelled, the send stops.
    """
    options["to"] = _ticket(options)
    opening = open_feeder([os.fspath(source) for source in sources], _handling(options))
    async with _running(opening, options) as running:
        yield running


@trio_block
async def open_stream(
    *, datagrams: bool = False, **options: Unpack[Options]
) -> AsyncIterator[Stream]:
    """Write a live upload. With `datagrams`, each write arrives as one datagram.

    `Options` describes the other keywords, and `send` the errors.

    Leaving the block ends the stream and waits until the receiver has confirmed it. If the send
    fails, the block is cancelled and the error is raised from it. If the block raises, what the
    receiver has not confirmed is discarded and its size logged, unless a spool keeps it.
    """
    if options.get("from_start"):
        raise ConfigError("from_start is for a pipe that `send` reads: leave it out")
    options["to"] = _ticket(options)
    (handling := _handling(options)).files.check(files=False, live=False)
    opening = open_live("datagrams" if datagrams else "stream", handling)
    async with _running(opening, options) as running:
        feeder = running._feeder
        assert isinstance(feeder, LiveFeeder)
        try:
            yield Stream(running, feeder)
        finally:
            feeder.backlog.close()


@contextlib.asynccontextmanager
async def _running(
    opening: AbstractAsyncContextManager[AnyFeeder], options: Options
) -> AsyncIterator[Send]:
    ticket, named, settings = _ticket(options), options.get("policy", "auto"), _settings(options)
    policy = load_policy(named) if isinstance(named, str) else named
    exclude = _listed(options.get("exclude", ()))
    find = functools.partial(
        find_routes,
        ticket,
        _listed(options.get("paths", ())),
        exclude=exclude,
        discover=options.get("discover", False),
        state=_path(options, "state"),
        wait=_outlasts(options) or settings.connect_timeout > Settings().connect_timeout,
    )
    first_routes = [find()]  # a bad path is refused before any file is listed
    with ungrouped():
        async with opening as feeder, contextlib.AsyncExitStack() as stack:
            if exclude and (files := _parts(feeder)[1]):
                await blocking.in_thread(warn_of_file_patterns, files.outbox.listed, exclude)
            log = _path(options, "log")
            on_chunk = stack.enter_context(ChunkLog(log)).record if log else None

            def connect() -> Sender:
                routes = first_routes.pop() if first_routes else find()
                return Sender(ticket, feeder, routes, policy, settings, on_chunk)

            if isinstance(feeder, FileFeeder) and (options.get("watch") or options.get("dry_run")):
                running = Send(OnDemandSender(feeder, connect, settings.patience), feeder)
            else:
                running = Send(connect(), feeder)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(running._run)
                yield running
    running._check_whole()


def _parts(feeder: AnyFeeder) -> tuple[LiveFeeder | None, FileFeeder | None]:
    if isinstance(feeder, MixedFeeder):
        return feeder.live, feeder.files
    return (feeder, None) if isinstance(feeder, LiveFeeder) else (None, feeder)


def _ticket(options: Options) -> Ticket:
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    to = options.get("to")
    return to if isinstance(to, Ticket) else find_ticket(to)


def _handling(options: Options) -> Handling:
    spool, size = _path(options, "spool"), options.get("spool_size", DEFAULT_SIZE)
    from_start, patience = options.get("from_start", False), _settings(options).patience
    files = FileRules.of(options, _ticket(options), state_folder(_path(options, "state")))
    name, deadline = options.get("name"), options.get("deadline")
    return Handling(name, deadline, spool, size, from_start, patience, files)


def _outlasts(options: Options) -> bool:
    """A spool or a watch is there to outlast any outage."""
    return bool(options.get("spool") or options.get("watch"))


def _settings(options: Options) -> Settings:
    usual = Settings(connect_timeout=math.inf, patience=math.inf)
    usual = usual if _outlasts(options) else Settings()
    timeout, patience = options.get("connect_timeout"), options.get("patience")
    return Settings(
        rescue=options.get("rescue", usual.rescue),
        redundancy=options.get("redundancy", usual.redundancy),
        connect_timeout=usual.connect_timeout if timeout is None else timeout,
        patience=usual.patience if patience is None else patience,
        transport=options.get("transport", usual.transport),
    )


def _listed(words: Sequence[str]) -> Sequence[str]:
    return [words] if isinstance(words, str) else words


def _path(options: Options, key: Literal["spool", "state", "log"]) -> Path | None:
    path = options.get(key)
    if path == "":  # an unset variable in a script must not quietly turn the spool off
        raise ConfigError(f"--{key} is empty: name a path, or leave it out")
    return None if path is None else Path(os.path.expanduser(path))
