"""Turns SOURCEs into a feeder, and keeps a live source read for as long as that is open."""

import contextlib
import functools
import logging
import os
import re
import stat
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import trio

from anabranch.agent.settings import Settings
from anabranch.agent.sources.backlog import Backlog, Kind, MemoryBacklog, StreamLabel
from anabranch.agent.sources.beside import MixedFeeder
from anabranch.agent.sources.camera import open_camera
from anabranch.agent.sources.catalog import folder_named, name_for, wire_name
from anabranch.agent.sources.datagrams import UdpSource
from anabranch.agent.sources.files import FileFeeder
from anabranch.agent.sources.filling import FillingFeeder
from anabranch.agent.sources.live import LiveFeeder
from anabranch.agent.sources.outbox.opening import open_files
from anabranch.agent.sources.ports import open_port
from anabranch.agent.sources.rules import FileRules
from anabranch.agent.sources.spool import DEFAULT_SIZE, open_spool
from anabranch.agent.sources.streams import Descriptor, TcpSource, pour, pour_rest
from anabranch.errors import ConfigError, reason
from anabranch.ffmpeg.endpoint import SOURCE_SCHEMES, without_secrets
from anabranch.limits import MAX_NAME
from anabranch.text import printable
from anabranch.units import format_size

MIN_DEADLINE, MAX_DEADLINE = 0.001, 3600.0  # seconds
STDIN = ("-", "/dev/stdin")

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+]+)://")

AnyFeeder = FileFeeder | LiveFeeder | MixedFeeder
Reader = Callable[[Backlog], Awaitable[None]]

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Handling:
    """What a user can choose about a source."""

    name: str | None = None
    deadline: float | None = None
    spool: Path | None = None
    spool_size: int = DEFAULT_SIZE
    from_start: bool = False
    patience: float = Settings().patience
    files: FileRules = field(default_factory=FileRules)

    def __post_init__(self) -> None:
        if self.name is not None and not 0 < len(wire_name(self.name).encode()) <= MAX_NAME:
            raise ConfigError(f"--name takes from 1 to {MAX_NAME} bytes")
        if self.deadline is not None and not MIN_DEADLINE <= self.deadline <= MAX_DEADLINE:
            raise ConfigError("--deadline is between 1ms and 1h; 500ms suits most live video")
        if self.from_start and not self.spool:
            raise ConfigError("--from-start needs --spool, which remembers how far the stream is")


@contextlib.asynccontextmanager
async def open_feeder(sources: Sequence[str], handling: Handling) -> AsyncIterator[AnyFeeder]:
    """Files and folders, one live source, or both. With no source, what is left in a spool."""
    live = [source for source in sources if _is_live(source)]
    still = [source for source in sources if source not in live]
    if len(live) > 1:
        raise ConfigError(f"a send takes one live SOURCE, not {len(live)}: run one send for each")
    if handling.from_start and live and _SCHEME.match(live[0]):
        raise ConfigError("--from-start is for a pipe, which can repeat itself: leave it out")
    handling.files.check(files=bool(still), live=bool(live))
    if live and handling.spool:
        _check_apart(handling.spool, still)
    if sources and not live:
        if handling.deadline or handling.spool:
            raise ConfigError(
                "--deadline and --spool are for a live source; files arrive whole and resume anyway"
            )
        async with open_files(sources, handling.name, handling.files) as files:
            yield files
    elif live:
        async with contextlib.AsyncExitStack() as stack:
            opening = open_files(still, None, handling.files)  # `name` is the stream's
            beside = await stack.enter_async_context(opening) if still else None
            closing = stack.enter_context(contextlib.ExitStack())
            kind, reader = await _open_source(live[0], closing, handling)
            async with open_live(kind, handling) as feeder, trio.open_nursery() as nursery:
                nursery.start_soon(_read, live[0], reader, feeder)
                yield MixedFeeder(feeder, beside) if beside else feeder
                nursery.cancel_scope.cancel()
    elif handling.spool:
        if not os.path.exists(handling.spool):
            raise ConfigError(f"nothing to send: there is no spool {handling.spool}; name a SOURCE")
        async with open_live(None, handling) as feeder:
            feeder.backlog.close()
            yield feeder
    else:
        raise ConfigError(
            "nothing to send: name a file, a folder, - for standard input, "
            "or a udp://, tcp://, srt://, rtmp:// or rtsp:// URL"
        )


@contextlib.asynccontextmanager
async def open_live(kind: Kind | None, handling: Handling) -> AsyncIterator[LiveFeeder]:
    """A feeder whose backlog the caller fills and closes. No `kind` means that of the spool."""
    label_for = functools.partial(_label, kind, handling)
    if not handling.spool:
        backlog = MemoryBacklog(handling.deadline)
        feeder = LiveFeeder(label_for(None), backlog, handling.deadline, handling.patience)
        try:
            yield feeder
        finally:
            if not feeder.done and (size := backlog.end - backlog.stored) > 0:
                logger.warning(
                    "%s: discarding the last %s (%d bytes) unconfirmed: it may not have arrived",
                    printable(feeder.label.name),
                    format_size(size),
                    size,
                )
        return
    async with open_spool(handling.spool, handling.spool_size, label_for) as spool:
        if handling.deadline:
            feeder = FillingFeeder(spool, handling.deadline, handling.patience)
        else:
            feeder = LiveFeeder(spool.label, spool, patience=handling.patience)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(spool.keep)
                yield feeder
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                # A source that repeats itself needs to be told how far it got, even after the end.
                await spool.leave(feeder.done and not handling.from_start)


def _check_apart(spool: Path, folders: Sequence[str]) -> None:
    """Its files would be sent as if a camera had made them, and `--remove-source` deletes those."""
    for folder in folders:
        if folder and Path(os.path.realpath(spool)).is_relative_to(os.path.realpath(folder)):
            raise ConfigError(
                f"the spool {spool} lies in {folder}, whose files are being sent: "
                "give --spool a folder outside it"
            )


def _label(
    kind: Kind | None, handling: Handling, spooled: StreamLabel | Kind | None
) -> StreamLabel:
    name = handling.name and wire_name(handling.name)
    if isinstance(spooled, str):
        kind = spooled
    elif spooled:
        folder = folder_named(name or "")
        same = spooled.name == name if folder is None else spooled.name.startswith(folder)
        if not same or kind not in (None, spooled.kind):
            raise ConfigError(
                f"the spool holds the rest of {spooled.name}, which has another name or kind of "
                f"source: deliver it first with `anabranch send --spool {handling.spool}` and no "
                "SOURCE, or use another folder"
            )
        return spooled
    if not kind:
        raise ConfigError(f"nothing to send: the spool {handling.spool} is empty; name a SOURCE")
    name = name_for(name, time.strftime("stream-%Y%m%dT%H%M%SZ", time.gmtime()))
    return StreamLabel(name, kind, os.urandom(16))


def _is_live(source: str) -> bool:
    if scheme := _SCHEME.match(source):
        if scheme[1].lower() not in ("udp", "tcp", *SOURCE_SCHEMES):
            raise ConfigError(
                f"{scheme[0]} is not a kind of SOURCE: use udp://, tcp://, srt://, rtmp:// "
                "or rtsp://, or pipe a program that reads it into `send -`"
            )
        return True
    if (shown := without_secrets(source)) != source and not os.path.lexists(source):
        raise ConfigError(f"{shown!r} is mistyped: write it like srt://HOST:PORT")
    try:
        return source in STDIN or stat.S_IFMT(os.stat(source).st_mode) in (
            stat.S_IFIFO,
            stat.S_IFCHR,
        )
    except (OSError, ValueError):
        return False  # listing the files will say what is wrong


async def _open_source(
    source: str, closing: contextlib.ExitStack, handling: Handling
) -> tuple[Kind, Reader]:
    align = bool(handling.deadline)
    if scheme := _SCHEME.match(source):
        if scheme[1].lower() in SOURCE_SCHEMES:
            return "stream", (await open_camera(source)).run
        port = closing.enter_context(await open_port(source))
        if scheme[1].lower() == "udp":
            return "datagrams", UdpSource(port).run
        return "stream", functools.partial(TcpSource(port).run, align=align)
    if source in STDIN and sys.__stdin__ is None:  # descriptor 0 is something else by now
        raise ConfigError("standard input is closed: pipe something into `send -`")
    try:
        descriptor = 0
        if source not in STDIN:
            # Without O_NONBLOCK, opening a named pipe waits for its writer.
            flags = getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_NOCTTY", 0)
            descriptor = os.open(source, os.O_RDONLY | flags)
            closing.callback(os.close, descriptor)
        read = Descriptor(descriptor).read
        if handling.from_start:
            return "stream", functools.partial(pour_rest, read, align=align)
        return "stream", functools.partial(pour, read, align=align)
    except OSError as error:
        raise ConfigError(_unreadable(source, error)) from None


async def _read(source: str, reader: Reader, feeder: LiveFeeder) -> None:
    with feeder.reading:
        try:
            await reader(feeder.backlog)
        except OSError as error:
            feeder.failure = _unreadable(source, error)
            logger.warning("%s; the stream ends here", feeder.failure)
    feeder.backlog.close()


def _unreadable(source: str, error: OSError) -> str:
    what = "standard input" if source in STDIN else without_secrets(source)
    return f"cannot read {what}: {reason(error)}"
