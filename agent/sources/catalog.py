"""Finds the files that some SOURCEs stand for, and the names under which they are offered."""

import itertools
import logging
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from anabranch import blocking
from anabranch.errors import ConfigError, reason
from anabranch.limits import MAX_NAME
from anabranch.text import printable

STRIDE = 1000  # files listed in one thread hop, so that Ctrl-C need not wait for a large tree
MAX_WARNINGS = 10  # entries left out that are named; a tree may hold thousands of links

_UNDECODABLE = re.compile("[\ud800-\udfff]")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Entry:
    path: str  # absolute
    name: str
    size: int
    problem: str = ""  # why it cannot be sent


@dataclass(slots=True)
class Catalog:
    roots: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


async def scan(sources: Sequence[str], name: str | None = None) -> Catalog:
    """List the files. Raises `ConfigError` for a bad SOURCE, but not for anything inside one."""
    if name and len(sources) > 1:
        raise ConfigError("--name can name only one SOURCE: send them one by one, or leave it out")
    catalog = Catalog()
    named: dict[str, tuple[str, str]] = {}
    for source in sources:
        found, path = await blocking.in_thread(_look, source)
        top = wire_name(name or os.path.basename(os.path.abspath(source)) or "root")
        if top in named:
            if named[top][1] == path:
                continue
            raise ConfigError(
                f"{named[top][0]} and {source} would both arrive as {top}: "
                "send a folder that holds both, or send one of them apart with --name"
            )
        named[top] = source, path
        catalog.roots.append(path)
        if stat.S_ISDIR(found.st_mode):
            walk = _walk(path, top, catalog.left_out)
            while entries := await blocking.in_thread(_some, walk):
                catalog.entries += entries
        else:
            catalog.entries.append(Entry(path, top, found.st_size))
    _warn(catalog)
    return catalog


def wire_name(name: str) -> str:
    """`name` as Unicode: each byte that is not UTF-8 becomes `%XX`."""
    return _UNDECODABLE.sub(lambda match: f"%{ord(match[0]) & 0xFF:02X}", name)


def _look(source: str) -> tuple[os.stat_result, str]:
    try:
        found = os.stat(source)
        if stat.S_ISDIR(found.st_mode):
            os.scandir(source).close()
        elif stat.S_ISREG(found.st_mode):
            os.close(os.open(source, os.O_RDONLY))
        else:
            raise ConfigError(
                f"{source} is not a file, a folder or a pipe: pipe its bytes into `send -`"
            )
    except (OSError, ValueError) as error:
        cure = "mend its permissions" if isinstance(error, PermissionError) else "check the name"
        raise ConfigError(f"cannot read {source}: {reason(error)}; {cure}") from None
    return found, os.path.realpath(source)


def _some(walk: Iterator[Entry]) -> list[Entry]:
    return list(itertools.islice(walk, STRIDE))


def _walk(root: str, top: str, left_out: list[str]) -> Iterator[Entry]:
    """A folder's files in order of name, then its folders likewise."""
    folders = [(root, top)]
    while folders:
        folder, prefix = folders.pop()
        try:
            with os.scandir(folder) as listing:
                children = sorted(listing, key=lambda child: child.name)
        except OSError as error:
            yield Entry(folder, prefix, 0, f"cannot list it: {reason(error)}")
            continue
        below = []
        for child in children:
            name = f"{prefix}/{wire_name(child.name)}"
            try:
                found = child.stat(follow_symlinks=False)
            except OSError as error:
                yield Entry(child.path, name, 0, f"cannot read it: {reason(error)}")
                continue
            if stat.S_ISDIR(found.st_mode):
                below.append((child.path, name))
            elif stat.S_ISREG(found.st_mode):
                yield Entry(child.path, name, found.st_size, _problem(child.path, name))
            else:
                kind = "symbolic link" if stat.S_ISLNK(found.st_mode) else "special file"
                left_out.append(f"{name}, a {kind}")
        folders += reversed(below)


def _problem(path: str, name: str) -> str:
    if len(name.encode()) > MAX_NAME:
        return f"its name is longer than {MAX_NAME} bytes"
    return "" if os.access(path, os.R_OK) else "cannot read it: permission denied"


def _warn(catalog: Catalog) -> None:
    for what in catalog.left_out[:MAX_WARNINGS]:
        logger.warning("leaving out %s", printable(what))
    if (more := len(catalog.left_out) - MAX_WARNINGS) > 0:
        logger.warning("leaving out %d more links and special files", more)
    if not catalog.entries:
        logger.warning("there are no files to send")
