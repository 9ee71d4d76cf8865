"""The programs that are compared. Each reads standard input and writes standard output."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from anabranch.emulator.network import RECEIVER, Network

PORT = 7443
ANABRANCH = (sys.executable, "-m", "anabranch.cli")
_PEER = (sys.executable, "-IS", str(Path(__file__).with_name("tcp_peer.py")))

Commands = tuple[list[str], list[str]]  # the receiver's, then the sender's


class Tool(Protocol):
    @property
    def name(self) -> str: ...

    def prepare(self, network: Network, folder: Path) -> Commands: ...


def _peers(protocol: str, congestion: str, source: str) -> Commands:
    where = [protocol, RECEIVER, str(PORT)]
    return [*_PEER, "receive", *where], [*_PEER, "send", *where, congestion, source]


@dataclass(frozen=True, slots=True)
class Single:
    """TCP over one link."""

    name: str
    link: int
    congestion: str

    def prepare(self, network: Network, folder: Path) -> Commands:
        return _peers("tcp", self.congestion, network.sources[self.link])


@dataclass(frozen=True, slots=True)
class Mptcp:
    name: str
    congestion: str

    def prepare(self, network: Network, folder: Path) -> Commands:
        limits = "mptcp limits set subflows 8"
        links = zip(network.sources, network.devices, strict=True)
        network.receiver.ip(limits)
        network.sender.ip(limits, *(f"mptcp endpoint add {a} dev {d} subflow" for a, d in links))
        return _peers("mptcp", self.congestion, "0.0.0.0")


@dataclass(frozen=True, slots=True)
class Identity:
    """A receiver's state and a ticket for it, made once for all runs."""

    state: Path
    ticket: str


def make_identity(state: Path) -> Identity:
    command = [*ANABRANCH, "ticket", "--state", str(state), "--address", f"{RECEIVER}:{PORT}"]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return Identity(state, done.stdout.strip())


@dataclass(frozen=True, slots=True)
class Anabranch:
    name: str  # the policy, with any options
    identity: Identity
    extra: tuple[str, ...]  # more arguments for `send`

    def prepare(self, network: Network, folder: Path) -> Commands:
        state = shutil.copytree(self.identity.state, folder / "receiver")
        receive = [*ANABRANCH, "receive", "--state", str(state), "--listen", f"{RECEIVER}:{PORT}"]
        send = [*ANABRANCH, "send", "-", "--to", self.identity.ticket, "--policy", self.name]
        send += [word for path in network.paths for word in ("--path", path)]
        return [*receive, "--out", "-", "--once"], [*send, "--json", *self.extra]
