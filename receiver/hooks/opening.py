"""Starts the runners for a receiver."""

import contextlib
import logging
import re
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TypeVar

import trio

from anabranch import blocking
from anabranch.errors import ConfigError
from anabranch.receiver.hooks.copier import Copier
from anabranch.receiver.hooks.queue import HookQueue
from anabranch.receiver.hooks.runner import HookRunner, JobRunner
from anabranch.receiver.shared import Shared
from anabranch.receiver.sinks.command import split_command
from anabranch.receiver.sinks.fanout.outputs import Outputs

Runner = TypeVar("Runner", bound=JobRunner)

_VARIABLE = re.compile(r"\$\{?ANABRANCH_\w+\}?")

logger = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def open_hooks(
    command: str | None, state: Path, outputs: Outputs, owner: str
) -> AsyncIterator[HookRunner | None]:
    """None if there is no command. Raises `ConfigError` if it or the state folder cannot work."""
    if command is None:
        yield None
        return
    words = split_command("--on-done", command)
    if word := next(filter(_VARIABLE.fullmatch, words), None):
        raise ConfigError(f"--on-done uses no shell, so {word} is not replaced: use sh -c '...'")
    queue = await blocking.in_thread(HookQueue.open, state, owner)
    async with _running(HookRunner(words, queue, outputs.readers), queue) as runner:
        yield runner


@contextlib.asynccontextmanager
async def open_copier(shared: Shared, owner: str) -> AsyncIterator[Copier | None]:
    """None unless a store follows a folder. The sinks must have started."""
    if not shared.outputs.copying:
        yield None
        return
    queue = await blocking.in_thread(
        HookQueue.open, shared.state, owner, "to-store", "the copy to the store"
    )
    async with _running(Copier(queue, shared.outputs, shared.hooks, shared.quota), queue) as runner:
        yield runner


@contextlib.asynccontextmanager
async def _running(runner: Runner, queue: HookQueue) -> AsyncIterator[Runner]:
    with contextlib.closing(queue):
        if queue.waiting:
            logger.info("%s has still to run for %d earlier uploads", queue.what, queue.waiting)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(runner.run)
            yield runner
            nursery.cancel_scope.cancel()
