"""Finds the files that some SOURCEs stand for, and the names under which they are offered."""

import contextlib
import fnmatch
import itertools
import logging
import os
import re
import socket
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

from anabranch import blocking
from anabranch.agent.sources.cards import MARKER, card_name
from anabranch.agent.sources.rules import FileRules
from anabranch.errors import ConfigError, reason
from anabranch.limits import MAX_NAME
from anabranch.text import printable

STRIDE = 500  # files listed in one thread hop, so that Ctrl-C need not wait for a large tree
MAX_WARNINGS = 10  # entries left out that are named; a tree may hold thousands of links
RECEIVERS_OWN = ".anabranch"  # the folder in which a folder sink keeps its unfinished uploads

_UNDECODABLE = re.compile("[\ud800-\udfff]")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class CatalogEntry:
    path: str  # absolute
    name: str
    root: str  # the name of its SOURCE
    size: int = 0
    modified: int = 0  # nanoseconds since 1970
    problem: str = ""  # why it cannot be sent
    tree: "Tree | None" = None  # in which it was found


@dataclass(frozen=True, slots=True)
class Root:
    """A SOURCE."""

    source: str  # as it was typed
    name: str  # under which it arrives
    is_folder: bool


@dataclass(frozen=True, slots=True)
class Tree:
    """A SOURCE folder as it is mounted now. Another card in the same place makes another tree."""

    root: Root
    path: str  # absolute, with no symbolic link
    prefix: str  # of its files' names
    place: tuple[int, int]  # its device and inode
    rules: FileRules = field(compare=False)

    @classmethod
    def find(cls, root: Root, rules: FileRules) -> Self | None:
        """None if it has no card yet. Raises `OSError` and `ConfigError`. It is disk work."""
        path, prefix = os.path.realpath(root.source), root.name
        os.scandir(path).close()
        if rules.per_card:
            if not (card := card_name(path, write=not rules.dry_run)):
                return None
            prefix += f"/{card}"
        found = os.stat(path)
        return cls(root, path, prefix, (found.st_dev, found.st_ino), rules)

    def is_mounted(self) -> bool:
        """Whether its paths still lead to it, and not to another card. It is disk work."""
        try:
            return self.find(self.root, self.rules) == self
        except (OSError, ConfigError):
            return False

    def walk(
        self,
        start: str = "",
        enter: Callable[[str, os.stat_result], bool] = lambda path, found: True,
        leave_out: Callable[[str], None] = lambda what: None,
    ) -> Iterator[CatalogEntry]:
        """A folder's files in order of name, then those of its folders that `enter` accepts.

        Nothing is held open between two files, so a card can be unmounted in mid-walk.
        """
        folders = [start or self.path]
        while folders:
            folder, below = folders.pop(), []
            try:
                leaves = sorted(os.listdir(folder))
            except OSError as error:
                yield self._problem(folder, f"cannot list it: {reason(error)}")
                continue
            inside = os.path.join(folder, "")
            for path in (inside + leaf for leaf in leaves):
                try:
                    found = os.lstat(path)
                except FileNotFoundError:
                    continue
                except OSError as error:
                    if self._takes(self._relative(path)):
                        yield self._problem(path, f"cannot read it: {reason(error)}")
                    continue
                if stat.S_ISDIR(found.st_mode):
                    if self._enters(path) and enter(path, found):
                        below.append(path)
                elif entry := self._entry(path, found):
                    yield entry
                elif not stat.S_ISREG(found.st_mode) and self._takes(self._relative(path)):
                    kind = "symbolic link" if stat.S_ISLNK(found.st_mode) else "special file"
                    leave_out(f"{self.prefix}/{self._relative(path)}, a {kind}")
            folders += reversed(below)

    def look(self, path: str) -> CatalogEntry | None:
        """What `walk` would give for a file, if anything."""
        if path.startswith(os.path.join(self.path, "")) and self._enters(path, as_file=True):
            with contextlib.suppress(OSError):
                return self._entry(path, os.lstat(path))
        return None

    def _entry(self, path: str, found: os.stat_result) -> CatalogEntry | None:
        if not (stat.S_ISREG(found.st_mode) and self._takes(relative := self._relative(path))):
            return None
        name = f"{self.prefix}/{relative}"
        return CatalogEntry(path, name, self.root.name, found.st_size, found.st_mtime_ns, tree=self)

    def _problem(self, path: str, problem: str) -> CatalogEntry:
        name = f"{self.prefix}/{self._relative(path)}".rstrip("/")
        return CatalogEntry(path, name, self.root.name, problem=problem)

    def _relative(self, path: str) -> str:
        return wire_name(path[len(self.path) :].replace(os.sep, "/").lstrip("/"))

    def _takes(self, relative: str) -> bool:
        return not relative.startswith(MARKER) and self.rules.selection.takes(relative)

    def _enters(self, path: str, *, as_file: bool = False) -> bool:
        # A send that remembers changes its state folder with every file, so it would never end.
        if self.rules.remember and f"{path}{os.sep}".startswith(f"{self.rules.state}{os.sep}"):
            return False
        relative = self._relative(path)
        if self.rules.remove_source and RECEIVERS_OWN in relative.split("/"):
            return False
        return as_file or self.rules.selection.enters(relative)


async def name_roots(sources: Sequence[str], name: str | None, *, watch: bool) -> list[Root]:
    """Raises `ConfigError` for a bad SOURCE. One to `watch` must be a folder, or not there yet."""
    if name and len(sources) > 1 and folder_named(name) is None:
        raise ConfigError(
            "--name can name only one SOURCE: end it with / to put them all in that folder"
        )
    named: dict[str, tuple[Root, str]] = {}
    for source in sources:
        is_folder, path = await blocking.in_thread(_look, source, watch)
        top = os.path.basename(os.path.abspath(source)) or "root"
        top = wire_name(name) if name and len(sources) == 1 and is_folder else name_for(name, top)
        first, first_path = named.setdefault(top, (Root(source, top, is_folder), path))
        if first_path != path:
            raise ConfigError(
                f"{first.source} and {source} would both arrive as {top}: "
                "send a folder that holds both, or send one of them apart with --name"
            )
    return [root for root, _ in named.values()]


async def list_files(roots: Sequence[Root], rules: FileRules) -> list[CatalogEntry]:
    """Every file to send. What is wrong with one inside a folder is its `problem`."""
    entries: list[CatalogEntry] = []
    left_out: list[str] = []
    for root in roots:
        files = _files_of(root, rules, left_out.append)
        while some := await blocking.in_thread(take_some, files):
            entries += some
    for what in left_out[:MAX_WARNINGS]:
        logger.warning("leaving out %s", printable(what))
    if (more := len(left_out) - MAX_WARNINGS) > 0:
        logger.warning("leaving out %d more links and special files", more)
    if not entries:
        logger.warning("there are no files to send")
    return entries


def take_some(entries: Iterator[CatalogEntry]) -> list[CatalogEntry]:
    return list(itertools.islice(entries, STRIDE))


def obstacle(entry: CatalogEntry) -> str:
    """Why a file that was listed cannot be sent, if it cannot. It is disk work."""
    if len(entry.name.encode()) > MAX_NAME:
        return f"its name is longer than {MAX_NAME} bytes"
    return "" if os.access(entry.path, os.R_OK) else "cannot read it: permission denied"


def folder_named(name: str) -> str | None:
    """The folder, with its slash, that a `--name` such as `day1/` or `.` stands for."""
    folder, slash, leaf = name.replace(os.sep, "/").rpartition("/")
    return wire_name(folder + slash) if leaf in ("", ".") else None


def name_for(name: str | None, usual: str) -> str:
    """What a source is offered as, given its `--name` and the name that it has without one."""
    folder = folder_named(name or "")
    return wire_name(name or "") if folder is None else folder + wire_name(usual)


def warn_of_file_patterns(entries: Sequence[CatalogEntry], patterns: Sequence[str]) -> None:
    """`--exclude` is for interfaces, but other tools have taught people that it is for files."""
    interfaces: list[str] = []
    with contextlib.suppress(OSError):
        interfaces = [name for _, name in socket.if_nameindex()]
    for word in (word.strip() for pattern in patterns for word in pattern.split(",")):
        if not word.strip("./") or fnmatch.filter(interfaces, word):
            continue
        part = word.removeprefix("./").strip("/")
        either = "|".join(map(fnmatch.translate, (f"*/{part}", f"*/{part}/*")))
        matches = re.compile(either, re.IGNORECASE).match
        found = [entry.name for entry in entries if matches(f"/{entry.name}")]
        if found:
            logger.warning(
                "--exclude %s matches no interface, and does not leave out files: %s%s will be "
                "sent; to choose files, use --skip or --only",
                printable(word),
                printable(found[0]),
                f" and {len(found) - 1} more" if found[1:] else "",
            )


def wire_name(name: str) -> str:
    """`name` as Unicode: each byte that is not UTF-8 becomes `%XX`."""
    return _UNDECODABLE.sub(lambda match: f"%{ord(match[0]) & 0xFF:02X}", name)


def _look(source: str, watch: bool) -> tuple[bool, str]:
    """Whether a SOURCE is a folder, and its real path."""
    try:
        found = os.stat(source)
        if stat.S_ISDIR(found.st_mode):
            os.scandir(source).close()
        elif watch:
            raise ConfigError(f"--watch takes folders, and {source} is not one: name its folder")
        elif stat.S_ISREG(found.st_mode):
            os.close(os.open(source, os.O_RDONLY))
        else:
            raise ConfigError(
                f"{source} is not a file, a folder or a pipe: pipe its bytes into `send -`"
            )
    except (OSError, ValueError) as error:
        if watch and source and not isinstance(error, PermissionError | ValueError):
            return True, os.path.realpath(source)  # its card may be put in later
        raise _unreadable(source, error) from None
    return stat.S_ISDIR(found.st_mode), os.path.realpath(source)


def _files_of(
    root: Root, rules: FileRules, leave_out: Callable[[str], None]
) -> Iterator[CatalogEntry]:
    try:
        if root.is_folder:
            if tree := Tree.find(root, rules):
                yield from tree.walk(leave_out=leave_out)
        elif rules.per_card:
            raise ConfigError(f"--per-card takes folders, and {root.source} is not one")
        elif rules.remove_source and os.path.islink(root.source):
            raise ConfigError(f"{root.source} is a link: for --remove-source, name the file itself")
        elif rules.selection.takes(wire_name(os.path.basename(root.source))):
            found = os.stat(path := os.path.realpath(root.source))
            yield CatalogEntry(path, root.name, root.name, found.st_size, found.st_mtime_ns)
    except OSError as error:
        raise _unreadable(root.source, error) from None


def _unreadable(source: str, error: Exception) -> ConfigError:
    cure = "mend its permissions" if isinstance(error, PermissionError) else "check the name"
    return ConfigError(f"cannot read {source}: {reason(error)}; {cure}")
