"""The outbox of a send that ends: the files that were there when it began, in order of name.

Files that are being written go last, if they are closed by then.
"""

import itertools
import logging
import os
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import trio

from anabranch import blocking
from anabranch.agent.sources.catalog import STRIDE, CatalogEntry, Root, list_files, obstacle
from anabranch.agent.sources.outbox.aftercare import Fate
from anabranch.agent.sources.outbox.memory import SentFiles
from anabranch.agent.sources.outbox.outbox import MAX_AFTERCARE, Outbox, describe
from anabranch.agent.sources.outbox.tally import Outgoing
from anabranch.agent.sources.reading import STILL_OPEN
from anabranch.agent.sources.rules import FileRules
from anabranch.agent.status import FileResult
from anabranch.text import printable

CLOSE_WAIT = 5.0  # seconds that files open for writing are given to close, after all the others
CLOSE_POLL = 0.25  # seconds between looks at them

logger = logging.getLogger(__name__)


class ListedOutbox(Outbox):
    def __init__(self, roots: Sequence[Root], rules: FileRules, memory: SentFiles) -> None:
        super().__init__(roots, rules, memory)
        self._ready: deque[CatalogEntry] = deque()
        self._busy: list[CatalogEntry] = []
        self._to_remove: deque[Outgoing] = deque()  # remembered from an earlier send

    async def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._aftercare.run)
        self.listed = entries = await list_files(self.roots, self.rules)
        self.tell_of_case()
        self.tally.expect(len(entries), sum(entry.size for entry in entries))
        for start in range(0, len(entries), STRIDE):
            for sorted_out in await blocking.in_thread(self._look, entries[start : start + STRIDE]):
                self._place(*sorted_out)
        if first := next(itertools.chain(self._ready, self._busy, entries), None):
            self._name = first.name

    async def take(self) -> Outgoing | None:
        assert not self.rules.dry_run
        while True:
            room = len(self._aftercare) < MAX_AFTERCARE
            if room and self._to_remove:
                self._aftercare.add(self._to_remove.popleft())
            elif room and self._ready:
                return self._hand_out(Outgoing(self._ready.popleft()))
            elif self.open or self._aftercare:
                await self._changed.park()
            elif self._busy:
                await self._wait_until_closed()
            else:
                return None

    def results(self) -> tuple[FileResult, ...]:
        left = (*(file.entry for file in self.open), *self._ready, *self._busy)
        return (
            *super().results(),
            *(describe(file.entry, "remembered", file) for file in self._to_remove),
            *(describe(entry, "pending") for entry in left),
        )

    def _look(
        self, entries: Sequence[CatalogEntry]
    ) -> list[tuple[CatalogEntry, bytes | None, bool]]:
        """Each file with its problem, what is remembered of it, and whether it is being written."""
        known = self._memory.recall(entries)
        found: list[tuple[CatalogEntry, bytes | None, bool]] = []
        for entry in entries:
            digest = known.get(entry.path)
            if digest and self.rules.remove_source and self._is_held(entry, 0.0):
                digest = None  # it may have been sent in a pause, so it settles like a new one
            if digest or (digest is not None and not self.rules.remove_source):
                found.append((entry, digest, False))
            elif problem := entry.problem or obstacle(entry):
                found.append((replace(entry, problem=problem), None, False))
            else:
                found.append((entry, None, self._is_held(entry, 0.0) or self._is_fresh(entry)))
        return found

    def _place(self, entry: CatalogEntry, digest: bytes | None, busy: bool) -> None:
        if entry.problem:
            self.tally.total -= entry.size
            self.failed(self._hand_out(Outgoing(entry)), entry.problem)
        elif digest is None:
            (self._busy if busy else self._ready).append(entry)
        else:
            file = Outgoing(entry, digest=digest, durable=bool(digest), recalled=True)
            self.tally.queue(-1, -entry.size)
            self.tally.begin(file, entry.size)
            self.tally.done += 1
            if self.rules.remove_source:
                self._to_remove.append(file)
            else:
                self._aftercare.add(file)

    def _after_care(self, file: Outgoing, fate: Fate) -> None:
        if file.recalled and fate.changed:
            self.tally.done -= 1
            self.tally.take_back(file)
            self._ready.append(file.entry)
        super()._after_care(file, fate)

    async def _wait_until_closed(self) -> None:
        began = trio.current_time()
        deadline, changed = began + CLOSE_WAIT + self.rules.settle, dict[str, float]()
        for look in itertools.count():
            now = trio.current_time()
            quiet = [now - changed.get(entry.path, began) for entry in self._busy]
            looks = await blocking.in_thread(list, map(self._look_again, self._busy, quiet))
            before, self._busy = self._busy, []
            for old, (entry, busy) in zip(before, looks, strict=True):
                if entry != old:
                    changed[entry.path] = trio.current_time()
                self.tally.expect(0, entry.size - old.size)
                (self._busy if busy else self._ready).append(entry)
            if not self._busy or now >= deadline:  # a look at a far folder may take long
                break
            if not look:
                logger.info("waiting for %s, which is being written", printable(self._busy[0].name))
            await trio.sleep(CLOSE_POLL)
        busy_files, self._busy = self._busy, []
        for entry in busy_files:
            self.failed(self._hand_out(Outgoing(entry)), STILL_OPEN)

    def _look_again(self, old: CatalogEntry, quiet: float) -> tuple[CatalogEntry, bool]:
        held = self._is_held(old, quiet)  # first, or it could grow and close after the look
        try:
            found = os.stat(old.path)
        except OSError:
            return old, False  # reading it will say what is wrong
        entry = replace(old, size=found.st_size, modified=found.st_mtime_ns)
        return entry, held or self._is_fresh(entry) or (entry != old and self.rules.settle > 0)

    def _is_held(self, entry: CatalogEntry, quiet: float) -> bool:
        """`quiet` is how long we have seen it unchanged. An unseen writer's clock may be wrong."""
        if quiet < self.rules.settle and self.writers.hold(entry.path) is None:
            return True
        return self.writers.busy(entry.path)

    def _is_fresh(self, entry: CatalogEntry) -> bool:
        return 0 <= time.time() - entry.modified / 1e9 < self.rules.settle
