"""The devices that hold tickets. Only hashes of their tokens are stored."""

import datetime
import functools
import hashlib
import itertools
import re
import secrets
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import msgspec

from anabranch.address import Address
from anabranch.errors import AnabranchError, ConfigError
from anabranch.receiver.access.identity import IDENTITY, Identity
from anabranch.receiver.access.state import StrPath, Versioned, check_version
from anabranch.receiver.access.vault import Vault, as_vault, open_vault
from anabranch.ticket import MAX_ADDRESSES, TOKEN_SIZE, Ticket

VERSION = 1
TICKETS = "tickets.json"
DEFAULT_PORT = 7443
_NAME = re.compile(r"\A\w[\w.-]{0,59}\Z")  # it becomes a folder, so it must fit 255 bytes


class Device(msgspec.Struct, frozen=True):
    name: Annotated[str, msgspec.Meta(pattern=_NAME.pattern)]
    created: datetime.datetime
    hashes: tuple[bytes, ...] = ()  # SHA-256 of the token of each of its tickets
    quota: int | None = None  # bytes that it may keep in a folder or a bucket


# Unknown keys are refused, or damage to the word `check` would switch the check off.
class _TicketsFile(Versioned, forbid_unknown_fields=True):
    devices: list[Device]
    check: int | None = None  # CRC-32 of `devices` as compact JSON; 1.0.0 writes none


def _checksum(devices: list[Device]) -> int:
    return zlib.crc32(msgspec.json.encode(devices))


class Devices:
    """The list in a state folder or a vault. Methods that read or change it block."""

    def __init__(self, place: Path | Vault) -> None:
        self.vault = as_vault(place)
        self._path = self.vault.locate(TICKETS)
        self._content: bytes | None = None
        self.by_name: dict[str, Device] = {}
        self._by_hash: dict[bytes, Device] = {}
        self.refresh()

    def refresh(self) -> None:
        """Take up what another process has changed."""
        content = self.vault.read(TICKETS)
        if content is None and self._content and self.vault.shared:  # revoking never deletes it
            raise AnabranchError(f"{self._path} has gone: restore it, or mend its mount or store")
        self._take(content)

    def authenticate(self, token: bytes) -> Device | None:
        """The token's device. The time taken depends only on its hash, which betrays no token."""
        return self._by_hash.get(hashlib.sha256(token).digest())

    def add(self, name: str | None, token: bytes, quota: int | None) -> Device:
        """Record a token. A device that exists keeps its other tickets."""
        hashed = hashlib.sha256(token).digest()

        def added(devices: dict[str, Device]) -> Device:
            if known := next((d for d in devices.values() if hashed in d.hashes), None):
                return known  # by an earlier try
            numbered = (f"device-{number}" for number in itertools.count(2))
            new = name or next(n for n in itertools.chain(["device"], numbered) if n not in devices)
            if twin := next((n for n in devices if n != new and n.lower() == new.lower()), None):
                raise ConfigError(f"{new} and {twin} could share a folder: choose another name")
            now = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
            old = devices.get(new) or Device(new, now)
            hashes = (*old.hashes, hashed)
            return Device(new, old.created, hashes, old.quota if quota is None else quota)

        self._edit(added)
        return self._by_hash[hashed]

    def revoke(self, name: str) -> None:
        """Void a device's tickets. Its name stays taken, so no unnamed one inherits its files."""
        self._edit(lambda devices: msgspec.structs.replace(self._named(devices, name), hashes=()))

    def set_quota(self, name: str, quota: int | None) -> None:
        self._edit(lambda devices: msgspec.structs.replace(self._named(devices, name), quota=quota))

    def _named(self, devices: dict[str, Device], name: str) -> Device:
        if name not in devices:
            raise ConfigError(
                f"no device is named {name!r} in {self.vault.locate()}: "
                "see `anabranch ticket --list`"
            )
        return devices[name]

    def _edit(self, edited: Callable[[dict[str, Device]], Device]) -> None:
        """Add or replace one device. `edited` is given the latest list, perhaps more than once."""

        def change(content: bytes | None) -> bytes:
            device = edited(devices := self._parse(content))
            listed = list((devices | {device.name: device}).values())
            file = _TicketsFile(VERSION, listed, _checksum(listed))
            return msgspec.json.format(msgspec.json.encode(file)) + b"\n"

        self._take(self.vault.update(TICKETS, change))

    def _take(self, content: bytes | None) -> None:
        if content != self._content:
            by_name = self._parse(content)
            self._by_hash = {h: device for device in by_name.values() for h in device.hashes}
            self.by_name, self._content = by_name, content

    def _parse(self, content: bytes | None) -> dict[str, Device]:
        if content is None:
            return {}
        try:
            version = msgspec.json.decode(content, type=Versioned).version
            check_version(self._path, version, VERSION)
            file = msgspec.json.decode(content, type=_TicketsFile)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise self._damaged(str(error)) from None
        if version != VERSION or file.check not in (None, _checksum(file.devices)):
            raise self._damaged('it fails its check; after an edit by hand, set "check" to null')
        return {device.name: device for device in file.devices}

    def _damaged(self, how: str) -> AnabranchError:
        return AnabranchError(
            f"{self._path} is damaged ({how}): restore it, or delete it and make new tickets"
        )


def make_ticket(
    *addresses: str | Address,
    name: str | None = None,
    quota: int | None = None,
    state: StrPath | None = None,
    tickets: StrPath | None = None,
) -> Ticket:
    """Make a ticket for a device, and the receiver's identity if there is none.

    `addresses` are where agents reach the receiver. A running receiver accepts the ticket at once.
    Both are kept in `tickets`, a folder or `s3://BUCKET/PREFIX`, or else in the folder `state`.
    It blocks. It raises `ConfigError` for a bad argument, and `AnabranchError` if that place fails.
    """
    return issue_ticket(open_vault(state, tickets), addresses, name, quota)


def issue_ticket(
    vault: Vault, addresses: Sequence[str | Address], name: str | None, quota: int | None
) -> Ticket:
    reachable = _check_addresses(addresses)
    if name is not None and not _NAME.match(name):
        raise ConfigError(
            f"{name[:80]!r} cannot name a device: use up to 60 letters, digits, dots, "
            "dashes and underscores, starting with a letter or digit"
        )
    ticket = Ticket(reachable, Identity.load(vault).pin, secrets.token_bytes(TOKEN_SIZE))
    Devices(vault).add(name, ticket.token, quota)
    return ticket


def copy_tickets(source: Vault, target: Vault) -> int:
    """Give `target` the identity and tickets of `source`, and return the number of devices."""
    count = len(Devices(source).by_name)
    if not count or source.read(IDENTITY) is None:
        raise ConfigError(f"there are no tickets in {source.locate()}: give their --state folder")
    Identity.load(source)  # damage is not passed on
    target.check_private(IDENTITY)
    for name in IDENTITY, TICKETS:
        ours = source.read(name) or b""
        if target.update(name, functools.partial(_first, ours)) != ours:
            raise ConfigError(
                f"{target.locate(name)} exists and differs: choose an empty place, or delete "
                f"its {IDENTITY} and {TICKETS}, which voids the tickets that were made there"
            )
    return count


def _first(ours: bytes, theirs: bytes | None) -> bytes:
    return ours if theirs is None else theirs


def _check_addresses(given: Sequence[str | Address]) -> tuple[Address, ...]:
    addresses = tuple(dict.fromkeys(Address.parse(str(address), DEFAULT_PORT) for address in given))
    if not 0 < len(addresses) <= MAX_ADDRESSES:
        raise ConfigError(
            f"a ticket holds 1 to {MAX_ADDRESSES} addresses: "
            "give --address HOST:PORT, where agents reach this receiver"
        )
    for address in addresses:
        if address.host in ("0.0.0.0", "::") or not address.port:
            raise ConfigError(
                f"an agent cannot dial {address}: give the name or address, "
                "and the port, by which others reach this machine"
            )
    return addresses
