"""What every outbox does: it keeps count, passes confirmed files on, and says what failed."""

import abc
import logging
from collections import deque
from collections.abc import Sequence

import trio

from anabranch.agent.sources.catalog import CatalogEntry, Root, wire_name
from anabranch.agent.sources.outbox.aftercare import Aftercare, Fate
from anabranch.agent.sources.outbox.memory import SentFiles
from anabranch.agent.sources.outbox.tally import Outgoing, Tally
from anabranch.agent.sources.rules import FileRules
from anabranch.agent.sources.writers import Writers
from anabranch.agent.status import FileResult, FileState, UploadProgress
from anabranch.errors import UploadError
from anabranch.text import printable

MAX_LISTED = 10  # failed files that the closing error names
MAX_RESULTS = 1000  # that a watch keeps
MAX_AFTERCARE = 1024  # confirmed files that wait for the disk before sending pauses

logger = logging.getLogger(__name__)


class Outbox(abc.ABC):
    def __init__(self, roots: Sequence[Root], rules: FileRules, memory: SentFiles) -> None:
        self.roots = roots
        self.rules = rules
        self.writers = Writers()
        self.tally = Tally()
        self.open: dict[Outgoing, None] = {}  # taken and not yet over, oldest first
        self.listed: Sequence[CatalogEntry] = ()  # every file, unless it watches
        self._memory = memory
        self._aftercare = Aftercare(rules, memory, self.writers, self._after_care)
        self._results = deque[FileResult](maxlen=MAX_RESULTS if self.watching else None)
        self._errors: dict[str, FileResult] = {}  # by path
        self._name = ""  # what progress shows while no file is open
        self._changed = trio.lowlevel.ParkingLot()
        self._told_of_case = False

    @property
    def watching(self) -> bool:
        return self.rules.watch and not self.rules.dry_run

    @property
    def over(self) -> bool:
        """Once `take` has given None: whether it will never give a file again."""
        return True

    @abc.abstractmethod
    async def start(self, nursery: trio.Nursery) -> None:
        """Find the first files, and start what must run for as long as it is open."""

    @abc.abstractmethod
    async def take(self) -> Outgoing | None:
        """Wait for the next file. None means that there is none, and that all are dealt with.

        If cancelled, nothing was taken. Each file taken must be `confirmed` or `failed`.
        """

    def finish(self) -> None:  # noqa: B027 (only a watch has anything to stop)
        """Stop looking for new files, so that `take` comes to an end."""

    def confirmed(self, file: Outgoing) -> None:
        self._close(file)
        self.tally.done += 1
        self.tally.store(file, file.entry.size)
        if file.arrived_as:
            logger.info("%s arrived as %s", printable(file.entry.name), printable(file.arrived_as))
        self._aftercare.add(file)

    def failed(self, file: Outgoing, why: str, *, by_receiver: bool = False) -> None:
        self._close(file)
        self._record(file.entry, "failed", error=why)

    def check(self) -> None:
        """Raises `UploadError` if any file did not arrive, or was not removed."""
        errors, files = [*self._errors.values()], self.tally.files
        if not errors:
            return
        if files == 1:
            raise UploadError(_explain(errors[0]))
        lost = sum(result.state == "failed" for result in errors)
        heads = [f"{lost} of {files} files did not arrive"] * bool(lost)
        heads += [f"{len(errors) - lost} arrived but could not be removed"] * (len(errors) > lost)
        lines = [", and ".join(heads), *(f"  {_explain(each)}" for each in errors[:MAX_LISTED])]
        if len(errors) > MAX_LISTED:
            lines.append(f"  and {len(errors) - MAX_LISTED} more")
        raise UploadError("\n".join([*lines, "Repeat the command to send only what is missing."]))

    def progress(self) -> UploadProgress:
        tally = self.tally
        return UploadProgress(
            name=next(iter(self.open)).entry.name if self.open else self._name,
            total=tally.total,
            bytes=tally.sent,
            resumed=tally.resumed,
            stored=tally.stored,
            files=tally.files,
            files_done=tally.done,
            files_failed=len(self._errors),
            files_removed=tally.removed,
            watching=self.watching,
        )

    def results(self) -> tuple[FileResult, ...]:
        return tuple(self._results)

    def _hand_out(self, file: Outgoing) -> Outgoing:
        self.open[file] = None
        self.tally.queue(-1, -file.entry.size)
        return file

    def _close(self, file: Outgoing) -> None:
        file.over = True
        self._name = file.entry.root if self.watching else file.entry.name
        self.open.pop(file, None)
        self._changed.unpark_all()

    def _after_care(self, file: Outgoing, fate: Fate) -> None:
        self.tally.removed += fate.removed
        if not (file.recalled and fate.changed):  # which is a new file that looked like an old one
            entry = file.entry
            whole = 0 < file.resumed == entry.size
            state: FileState = "remembered" if file.recalled else "present" if whole else "sent"
            self._record(entry, state, file, fate.removed, fate.error)
        self._changed.unpark_all()

    def _record(
        self,
        entry: CatalogEntry,
        state: FileState,
        file: Outgoing | None = None,
        removed: bool = False,
        error: str = "",
    ) -> None:
        result = describe(entry, state, file, removed, error)
        before = self._errors.pop(entry.path, None)
        if error:
            self._errors[entry.path] = result
            # A lone file's error ends the send, which says it. A watch says each thing once.
            if (self.watching or self.tally.files > 1) and not (before and before.error == error):
                logger.warning(
                    "%s%s", _explain(result), " (it will be tried again)" * self.watching
                )
        elif self.watching:
            how = "sent" if state == "sent" else "had arrived before"
            logger.info("%s: %s%s", printable(entry.name), how, "; removed" * removed)
        self._results.append(result)
        if self.rules.on_file:
            self.rules.on_file(result)

    def tell_of_case(self) -> None:
        """Warn, once, if `--only '*.mp4'` has left out the likes of `CLIP.MP4`."""
        if (name := self.rules.selection.wrong_case) and not self._told_of_case:
            self._told_of_case = True
            logger.warning(
                "--only leaves out %s, as letter case counts; '*.{mp4,MP4}' matches both forms",
                printable(name),
            )


def describe(
    entry: CatalogEntry,
    state: FileState,
    file: Outgoing | None = None,
    removed: bool = False,
    error: str = "",
) -> FileResult:
    arrived_as, digest = (file.arrived_as, file.digest.hex()) if file else ("", "")
    path = wire_name(entry.path)
    return FileResult(entry.name, path, entry.size, state, arrived_as, digest, removed, error)


def _explain(result: FileResult) -> str:
    what = "" if result.state == "failed" else "it arrived, but was not removed: "
    return printable(f"{result.name}: {what}{result.error}")
