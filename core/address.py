"""`HOST:PORT`, as users write it."""

import ipaddress
import re
from typing import NamedTuple, Self

from anabranch.errors import ConfigError

_ADDRESS = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|((?:[\w-]{1,63}\.?){1,127}+)):([0-9]{1,5})"
)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _ADDRESS.fullmatch(text.strip())
        if match and int(match[3]) <= 65535 and _usable(match[1] or match[2], bool(match[1])):
            return cls(match[1] or match[2], int(match[3]))
        raise ConfigError(
            f"{text[:80]!r} is not an address: write HOST:PORT, "
            "like example.org:7443, 192.0.2.7:7443 or [2001:db8::7]:7443"
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _usable(host: str, bracketed: bool) -> bool:
    try:
        if bracketed:
            ipaddress.IPv6Address(host)
        return len(host.encode("idna")) <= 253
    except ValueError:
        return False
