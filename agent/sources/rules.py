"""What a user can choose about a send of files."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypedDict

from anabranch.agent.sources.selection import Selection
from anabranch.agent.status import FileResult
from anabranch.errors import ConfigError
from anabranch.ticket import Ticket

SETTLE = 5.0  # seconds under --watch: above FAT's 2 s clock and NFS's 3 s of cached attributes


class FileOptions(TypedDict, total=False):
    """The options of a send that concern files. docs/watching.md describes them."""

    watch: bool
    settle: float | None
    skip: Sequence[str]
    only: Sequence[str]
    per_card: bool
    remove_source: bool
    dry_run: bool
    remember: bool
    forget: bool
    on_file: Callable[[FileResult], object] | None


@dataclass(frozen=True, slots=True)
class FileRules:
    watch: bool = False
    settle: float = 0.0  # seconds for which a file must be unchanged before it is sent
    settle_chosen: bool = False  # by the user, who so says that no writer pauses for longer
    selection: Selection = field(default_factory=Selection)
    per_card: bool = False
    remove_source: bool = False
    dry_run: bool = False
    remember: bool = False  # keep what is confirmed in `state`, and do not offer it again
    forget: bool = False
    state: Path = Path()  # absolute, with no symbolic link
    receiver: bytes = field(default=b"", repr=False)  # tells one ticket's files from another's
    on_file: Callable[[FileResult], object] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.settle < math.inf:
            raise ConfigError("--settle is a time of zero or more, like 5s")

    @classmethod
    def of(cls, options: FileOptions, ticket: Ticket, state: Path) -> Self:
        """Raises `ConfigError` for a bad option."""
        watch, settle = options.get("watch", False), options.get("settle")
        skip, only = options.get("skip", ()), options.get("only", ())
        return cls(
            watch=watch,
            settle=SETTLE * watch if settle is None else settle,
            settle_chosen=settle is not None,
            selection=Selection(
                *([each] if isinstance(each, str) else each for each in (skip, only))
            ),
            per_card=options.get("per_card", False),
            remove_source=options.get("remove_source", False),
            dry_run=options.get("dry_run", False),
            remember=watch or options.get("remember", False),
            forget=options.get("forget", False),
            state=Path(os.path.realpath(state)),
            receiver=ticket.pin + ticket.token,
            on_file=options.get("on_file"),
        )

    def check(self, *, files: bool, live: bool) -> None:
        """Raises `ConfigError` unless the rules suit the kinds of SOURCE that were given."""
        if live and self.dry_run:
            raise ConfigError("--dry-run lists files, and cannot try a live source: leave that out")
        chosen = ("watch", "settle", "per_card", "remove_source", "dry_run", "remember", "forget")
        flags = [f"--{name.replace('_', '-')}" for name in chosen if getattr(self, name)]
        if not files and (flags := flags + self.selection.flags):
            raise ConfigError(f"{flags[0]} is for files: name a folder as SOURCE, or leave it out")
