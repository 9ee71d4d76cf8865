"""Where the identity and the tickets are kept: a folder, or a bucket that receivers share."""

import random
import sys
import time
from collections.abc import Callable
from pathlib import Path

from anabranch.errors import AnabranchError, ConfigError
from anabranch.receiver.access.state import (
    StrPath,
    changing,
    check_keeps_secrets,
    read_private,
    state_folder,
    write_private,
)
from anabranch.receiver.sinks.s3.bucket import Bucket, StoreError, is_s3

TIMEOUT = 3.0  # seconds for a request: a receiver that is stopping waits for one
PATIENCE = 30.0  # seconds for which a change is tried again while others get in first
TRIES = 3  # of a request that the store throttles or drops
PAUSE = 0.2  # seconds between tries, at most

Change = Callable[[bytes | None], bytes]


class Vault:
    """A few small, private files. Every method blocks, and raises `AnabranchError`."""

    remote = False  # it is an object store
    shared = False  # several receivers use it, so it may be out of reach for a while

    def locate(self, name: str = "") -> str:
        raise NotImplementedError

    def read(self, name: str) -> bytes | None:
        raise NotImplementedError

    def update(self, name: str, change: Change) -> bytes:
        """Replace a file by `change` of it, losing no other process's change, and return that.

        `change` is given None if there is no such file, and may be called more than once.
        """
        raise NotImplementedError

    def check_private(self, name: str) -> None:
        """Refuse a place where others could read this file, whether or not it exists yet."""


class FolderVault(Vault):
    def __init__(self, folder: Path, *, shared: bool = False) -> None:
        self._folder, self.shared = folder, shared

    def locate(self, name: str = "") -> str:
        return str(self._folder / name)

    def read(self, name: str) -> bytes | None:
        return read_private(self._folder / name)

    def update(self, name: str, change: Change) -> bytes:
        with changing(self._folder):
            if (new := change(old := self.read(name))) != old:
                write_private(self._folder / name, new)
        return new

    def check_private(self, name: str) -> None:
        if not (path := self._folder / name).exists():
            with changing(self._folder):
                check_keeps_secrets(self._folder)
        elif sys.platform != "win32" and path.stat().st_mode & 0o007:
            check_keeps_secrets(self._folder)
            raise AnabranchError(f"other users can open the key in {path}: chmod 600 {path}")


class BucketVault(Vault):
    """A change is written only if the object is still the one that was read."""

    remote = shared = True

    def __init__(self, url: str) -> None:
        self._bucket = Bucket(url, TIMEOUT)
        self._seen: dict[str, tuple[str, bytes]] = {}  # the ETag and content of each object

    def locate(self, name: str = "") -> str:
        return self._bucket.locate(self._bucket.prefix + name).rstrip("/")

    def read(self, name: str) -> bytes | None:
        return self._fetch(name)[1]

    def update(self, name: str, change: Change) -> bytes:
        give_up, key = time.monotonic() + PATIENCE, self._bucket.prefix + name
        while time.monotonic() < give_up:
            etag, old = self._fetch(name)
            if (new := change(old)) == old:
                return new
            # Ceph 16 matches an ETag only without its quotes.
            matches = [{"IfMatch": etag}, {"IfMatch": etag.strip('"')}]
            for condition in matches if etag else [{"IfNoneMatch": "*"}]:
                try:
                    self._bucket.request("put_object", Key=key, Body=new, **condition)
                    return new
                except StoreError as error:
                    if not (error.lost_race or error.passing or error.absent):
                        raise error.at_start() from None
                    if error.passing and self.read(name) == new:  # only the answer was lost
                        return new
            time.sleep(random.uniform(0, PAUSE))
        raise AnabranchError(f"{self.locate(name)} could not be changed in time: try again")

    def _fetch(self, name: str, tries: int = TRIES) -> tuple[str, bytes | None]:
        seen = self._seen.get(name)
        condition = {"IfNoneMatch": seen[0]} if seen else {}
        try:
            reply = self._bucket.request("get_object", Key=self._bucket.prefix + name, **condition)
        except StoreError as error:
            if seen and error.code in ("304", "NotModified"):
                return seen
            if error.absent:
                return "", None
            if error.passing and tries > 1 and "Timeout" not in error.code:
                time.sleep(random.uniform(0, PAUSE))
                return self._fetch(name, tries - 1)
            raise error.at_start() from None
        self._seen[name] = seen = reply["ETag"], reply["Body"]
        return seen


def open_vault(state: StrPath | None, tickets: StrPath | None = None) -> Vault:
    """The place that `--tickets` names, or else the state folder."""
    if is_s3(str(state)):
        raise ConfigError("--state is a folder on this machine: give --tickets s3://BUCKET/PREFIX")
    if is_s3(tickets):
        return BucketVault(str(tickets))
    return FolderVault(state_folder(tickets or state), shared=bool(tickets))


def as_vault(place: Path | Vault) -> Vault:
    return place if isinstance(place, Vault) else FolderVault(place)
