"""Remembers and removes confirmed files, beside the sending of the next ones."""

import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import trio

from anabranch import blocking
from anabranch.agent.sources.outbox.memory import SentFiles
from anabranch.agent.sources.outbox.removal import KeptError, NotTheSameError, remove
from anabranch.agent.sources.outbox.tally import Outgoing
from anabranch.agent.sources.rules import FileRules
from anabranch.agent.sources.writers import Writers
from anabranch.database import StateError
from anabranch.errors import reason


@dataclass(frozen=True, slots=True)
class Fate:
    removed: bool = False
    error: str = ""  # why it was not removed
    changed: bool = False  # it holds something else now, which has still to be sent


class Aftercare:
    """Calls `finished` once for each file that it is given, even if it is cancelled."""

    def __init__(
        self,
        rules: FileRules,
        memory: SentFiles,
        writers: Writers,
        finished: Callable[[Outgoing, Fate], None],
    ) -> None:
        self._rules = rules
        self._memory = memory
        self._writers = writers
        self._finished = finished
        self._to_remember: list[Outgoing] = []
        self._to_remove: deque[Outgoing] = deque()
        self._work = trio.lowlevel.ParkingLot()

    def __len__(self) -> int:
        return len(self._to_remember) + len(self._to_remove)

    def add(self, file: Outgoing) -> None:
        if self._rules.remember and not file.recalled:
            self._to_remember.append(file)
        elif self._rules.remove_source:
            self._to_remove.append(file)
        else:
            self._finished(file, Fate())
        self._work.unpark_all()

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_removing)
                while True:
                    while not self._to_remember:
                        await self._work.park()
                    await self._remember()
        finally:
            with trio.CancelScope(shield=True):
                await self._remember()
            while self._to_remove:
                self._finished(self._to_remove.popleft(), Fate())

    async def _remember(self) -> None:
        """One sync serves all that were confirmed during the one before."""
        files = self._to_remember[:]
        rows = [(file.entry, file.digest if file.durable else b"") for file in files]
        await blocking.in_thread(self._memory.add, rows)
        del self._to_remember[: len(files)]
        for file in files:
            if self._rules.remove_source:
                self._to_remove.append(file)
            else:
                self._finished(file, Fate())
        self._work.unpark_all()

    async def _keep_removing(self) -> None:
        while True:
            while not self._to_remove:
                await self._work.park()
            fate = await self._remove(self._to_remove[0])
            self._finished(self._to_remove.popleft(), fate)

    async def _remove(self, file: Outgoing) -> Fate:
        assert file.durable
        steps = remove(file.entry, file.digest, self._writers, settled=self._rules.settle_chosen)
        try:
            with contextlib.closing(steps):
                while await blocking.in_thread(next, steps, False):
                    pass
        except NotTheSameError:
            try:
                await blocking.in_thread(self._memory.drop, file.entry)
            except StateError as error:
                return Fate(error=str(error))
            return Fate(error="it has changed since it was sent", changed=True)
        except FileNotFoundError:
            return Fate()  # someone else has deleted it, or its card is out
        except (KeptError, OSError) as error:
            return Fate(error=reason(error))
        return Fate(removed=True)
