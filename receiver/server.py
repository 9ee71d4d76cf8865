"""The receiver: it admits connections and joins each to its send."""

import contextlib
import copy
import functools
import logging
import ssl
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TYPE_CHECKING

import trio

from anabranch import blocking, erasure
from anabranch.address import Address
from anabranch.errors import ProtocolError, UploadError, ungrouped
from anabranch.frames import DatagramKeys, Refusal, Welcome, encode, to_micros
from anabranch.limits import LANES_FEATURE, PROTOCOL_VERSION
from anabranch.listen import bound_address
from anabranch.listen import listen as open_listeners
from anabranch.receiver import limits
from anabranch.receiver.access.admission import Greeting, Unauthenticated, read_greeting
from anabranch.receiver.access.devices import DEFAULT_PORT, Devices, issue_ticket
from anabranch.receiver.access.identity import Identity
from anabranch.receiver.access.reach import reachable
from anabranch.receiver.access.state import StrPath, make_state_folder, state_folder
from anabranch.receiver.access.vault import open_vault
from anabranch.receiver.faults import contained, describe
from anabranch.receiver.hooks.opening import open_copier, open_hooks
from anabranch.receiver.sends.connection import PARTING_TIME, refuse
from anabranch.receiver.sends.listening import listen_udp, parse_udp
from anabranch.receiver.sends.registry import REVOKED, Sends, TurnedAwayError
from anabranch.receiver.sends.send import ABSENCE, SLOW_SINK, ServedSend
from anabranch.receiver.sends.serving import serve_path, serve_probe
from anabranch.receiver.shared import Shared
from anabranch.receiver.sinks.choose import Out, choose_sinks
from anabranch.receiver.status import DeviceStatus, ReceiverStatus
from anabranch.text import printable
from anabranch.ticket import Ticket
from anabranch.transport import tls
from anabranch.transport.channel import Channel, ChannelError, DatagramListener

if TYPE_CHECKING:
    from anabranch.receiver.sends.datagram_port import DatagramPort

logger = logging.getLogger(__name__)

TICK = 1.0  # seconds between looks at the tickets and at the time limits
LAST_CALL = 5.0  # seconds that an agent with no connection has to come back for its last report
COMPLAINT_INTERVAL = 10.0  # seconds between log lines about refusals, which anyone can cause


class Receiver:
    """A running receiver. `open_receiver` makes one."""

    def __init__(self, shared: Shared, nursery: trio.Nursery) -> None:
        self.addresses: tuple[Address, ...] = ()  # those that it listens on
        self._shared = shared
        self._nursery = nursery
        self._unauthenticated = Unauthenticated()
        self._sends = Sends(shared, nursery)
        self._port: DatagramPort | None = None
        self._probes: Counter[str] = Counter()
        self._serving = 0  # authenticated connections
        self._refreshing = trio.Lock()
        self._refreshes = 0  # begun so far
        self._tickets_current = True  # whether the last of them succeeded
        self._started = trio.current_time()
        self._complained_at = -float("inf")

    @property
    def has_devices(self) -> bool:
        """Whether a ticket was ever made in its state folder, even one that is now revoked."""
        return bool(self._shared.devices.by_name)

    async def make_ticket(
        self, name: str | None = None, *, addresses: Sequence[str] = (), quota: int | None = None
    ) -> Ticket:
        """Make a ticket for the device `name`, or for a new one, with a `quota` in bytes.

        Without `addresses`, it holds this machine's own. Raises `ConfigError` for a bad argument.
        """

        def make() -> Ticket:
            where = addresses or reachable(self.addresses)
            return issue_ticket(self._shared.devices.vault, where, name, quota)

        ticket = await blocking.in_thread(make)
        await self._refresh()
        return ticket

    async def serve_channel(self, channel: Channel) -> None:
        """Serve a connection that is encrypted already, until it ends. It is then closed."""
        await self._serve(channel, "a channel", None)

    async def serve_forever(self) -> None:
        """Wait for good. Raises `UploadError` if the sink closes, as a pipe may."""
        while not self._shared.broken:
            await trio.sleep(TICK)
        raise self._shared.broken

    async def serve_once(self) -> None:
        """Wait until the first send has ended. Raises `UploadError` unless all of it arrived."""
        self._shared.once = True
        while (outcome := self._sends.first_outcome) is None:
            with trio.move_on_after(TICK):
                await self._sends.wait_for_an_end()
            for send in self._sends:
                # Its `Bye` may have been lost, but an agent that is still there may need a report.
                patience = ABSENCE if send.connections else LAST_CALL
                if send.uploads.offered and send.idle and _silence(send) > patience:
                    send.end(Refusal("it is shutting down"))
        await self._drain()
        if outcome := outcome or self._shared.outputs.failure:
            raise UploadError(outcome)

    def status(self) -> ReceiverStatus:
        shared = self._shared
        sends = tuple(send.status() for send in self._sends)
        counts = Counter(send.device for send in sends)
        devices = tuple(
            DeviceStatus(name, counts[name], shared.delivered[name], device.quota)
            for name, device in shared.devices.by_name.items()
            if device.hashes
        )
        age, counters = trio.current_time() - self._started, copy.copy(shared.counters)
        counters.datagrams_dropped = self._port.dropped if self._port else 0
        sinks = shared.outputs.status(self._stalled())
        return ReceiverStatus(
            age,
            len(self._unauthenticated),
            shared.buffered,
            counters,
            devices,
            sends,
            sinks,
            finished=tuple(shared.finished),
            on_done=shared.hooks.status() if shared.hooks else None,
        )

    async def _drain(self) -> None:
        if copier := self._shared.copier:
            await copier.drain()
        await self._shared.outputs.drain()
        if hooks := self._shared.hooks:
            await hooks.drain()

    def _stalled(self) -> set[str]:
        """The devices whose sends have been waiting long for their sinks."""
        now, longest = trio.current_time(), SLOW_SINK + 2 * self._shared.playout
        return {send.device for send in self._sends if send.stalled(now) > longest}

    @contextlib.asynccontextmanager
    async def _running(self, address: Address | None, udp: str) -> AsyncIterator[None]:
        self._nursery.start_soon(self._keep_tidy)
        async with contextlib.AsyncExitStack() as sockets, trio.open_nursery() as listening:
            if address:
                vault = self._shared.devices.vault
                context = (await blocking.in_thread(Identity.load, vault)).context
                listeners = await open_listeners(address)
                self.addresses = tuple(map(bound_address, listeners))
                if udp != "off":
                    for each in listen_udp(listeners, named := parse_udp(udp), sockets):
                        self._serve_datagrams(each, str(named or ""), listening)
                for listener in listeners:
                    listening.start_soon(self._accept, listener, context)
            yield
            listening.cancel_scope.cancel()
        drained_at = trio.current_time() + limits.DRAIN_TIME
        with trio.move_on_after(limits.STOP_TIME) as stopping:
            await self._sends.stop()
        if stopping.cancelled_caught:
            logger.warning("stopping before all is stored; running agents will send the rest again")
        with trio.move_on_at(drained_at):
            await self._drain()
        with trio.move_on_after(PARTING_TIME):
            while self._serving:
                await trio.sleep(PARTING_TIME / 100)

    async def _keep_tidy(self) -> None:
        known = self._shared.devices.by_name
        while True:
            await trio.sleep(TICK)
            with contained("enforcing the limits"):
                self._sends.tidy()
                self._shared.outputs.tidy(self._stalled())
                await self._refresh()
                if known is not self._shared.devices.by_name:
                    known = self._shared.devices.by_name
                    self._sends.enforce_revocations()

    async def _refresh(self) -> None:
        """Read the tickets again. Callers that wait together share one reading."""
        begun = self._refreshes
        async with self._refreshing:
            if self._refreshes == begun:
                self._refreshes += 1
                try:
                    await blocking.in_thread(self._shared.devices.refresh)
                    self._tickets_current = True
                except Exception as error:
                    self._tickets_current = False
                    self._complain(f"keeping the tickets as they were: {describe(error)}")

    def _serve_datagrams(
        self, listener: DatagramListener, address: str, nursery: trio.Nursery
    ) -> None:
        from anabranch.receiver.sends.datagram_port import DatagramPort  # it loads the ciphers

        self._port = self._port or DatagramPort(address)
        nursery.start_soon(self._port.serve, listener)

    async def _accept(self, listener: trio.SocketListener, context: ssl.SSLContext) -> None:
        async with listener:
            while True:
                channel, host = await tls.accept(listener, context, self._unauthenticated.evict)
                self._nursery.start_soon(self._serve, channel, host, channel.handshake)

    async def _serve(
        self, channel: Channel, host: str, handshake: Callable[[], Awaitable[None]] | None
    ) -> None:
        self._shared.counters.connections += 1
        try:
            admitted = None
            with self._unauthenticated.waiting(host), contextlib.suppress(ChannelError):
                if handshake:
                    await handshake()
                admitted = await self._admit(channel, host)
            if admitted:
                await self._serve_device(channel, *admitted)
            else:
                self._shared.counters.refused += 1
        except* Exception as errors:
            self._complain(f"a connection from {host} failed: {describe(errors)}")
        finally:
            channel.close()

    async def _admit(self, channel: Channel, host: str) -> tuple[str, Greeting] | None:
        try:
            greeting = await read_greeting(channel)
        except ProtocolError as error:
            refusal = Refusal(str(error))
        else:
            devices = self._shared.devices
            if not (devices.vault.shared and devices.authenticate(greeting.hello.token)):
                await self._refresh()  # a known device does not wait for a store, which may be down
            if PROTOCOL_VERSION not in greeting.hello.versions:
                message = f"it speaks protocol version {PROTOCOL_VERSION}: upgrade the older side"
                refusal = Refusal(message, final=True)
            elif device := devices.authenticate(greeting.hello.token):
                return device.name, greeting
            elif devices.vault.shared and not self._tickets_current:
                refusal = Refusal("it cannot read its tickets just now, and this one may be new")
            else:
                refusal = REVOKED
        self._complain(f"refused {host}: {refusal.message}")
        await refuse(channel, refusal)
        return None

    async def _serve_device(self, channel: Channel, device: str, greeting: Greeting) -> None:
        self._serving += 1
        try:
            if greeting.hello.probe:
                await self._serve_probe(channel, device, greeting)
            else:
                await self._serve_path(
                    channel, self._sends.find(device, greeting.hello.send), greeting
                )
        except TurnedAwayError as error:
            await refuse(channel, error.refusal)
        except ProtocolError as error:
            self._shared.counters.protocol_errors += 1
            self._complain(f"{device}: closed a connection: {error}")
            await refuse(channel, Refusal(str(error)))
        except ChannelError as error:
            logger.debug("%s: %s: %s", device, printable(greeting.hello.path), error)
        finally:
            self._serving -= 1

    async def _serve_path(self, channel: Channel, send: ServedSend, greeting: Greeting) -> None:
        welcome = functools.partial(self._welcome, send.device, send.epoch)
        if refusal := await serve_path(channel, greeting, welcome, self._port, send, self._shared):
            raise TurnedAwayError(refusal)

    async def _serve_probe(self, channel: Channel, device: str, greeting: Greeting) -> None:
        if self._probes[device] >= limits.MAX_PROBES:
            raise TurnedAwayError(Refusal("this device is testing too many paths at once"))
        self._probes[device] += 1
        try:
            welcome = functools.partial(self._welcome, device, b"")
            await serve_probe(channel, greeting, welcome, self._port)
        finally:
            self._probes[device] -= 1

    def _welcome(self, device: str, epoch: bytes, keys: DatagramKeys | None) -> bytes:
        features = (LANES_FEATURE, *([erasure.FEATURE] if erasure.available() else []))
        clock = to_micros(trio.current_time())
        return encode(Welcome(PROTOCOL_VERSION, epoch, clock, device, features, keys))

    def _complain(self, message: str) -> None:
        if trio.current_time() - self._complained_at >= COMPLAINT_INTERVAL:
            self._complained_at = trio.current_time()
            logger.warning("%s", printable(message))


def _silence(send: ServedSend) -> float:
    return trio.current_time() - send.heard


@contextlib.asynccontextmanager
async def open_receiver(
    *out: Out,
    listen: str | None = f":{DEFAULT_PORT}",
    udp: str = "auto",
    state: StrPath | None = None,
    tickets: StrPath | None = None,
    command: str | None = None,
    playout: float = 0.0,
    keep_partial: float = limits.KEEP_PARTIAL,
    on_done: str | None = None,
) -> AsyncIterator[Receiver]:
    """Run a receiver for the length of an `async with` block.

    Each `out` is a sink as on the command line, or an `Inbox`. `listen` is `HOST:PORT`, `:PORT` for
    every address, or None to open no socket. `state` is the folder of the identity and the tickets,
    unless `tickets` names another folder or `s3://BUCKET/PREFIX`, which receivers can share.
    `udp` is `auto` to take datagrams on the same port, `off`, or the `HOST:PORT` that agents must
    send them to, as behind a balancer; it then listens for them on that port.
    `command` is run for each upload, as by `--exec`. Live data comes out `playout` seconds after
    its source gave it, and an abandoned upload can be resumed for `keep_partial` seconds.
    `on_done` is run for each finished upload, as by `--on-done`.

    Entering it raises `ConfigError` for a bad argument, and `AnabranchError` if it cannot listen.

    Leaving the block drains and syncs what has arrived. Cancelling it stops at once, as a crash
    would. Either way, agents resume with the next receiver.

    Leaving it raises `UploadError` if standard output was given only part of a file.
    """
    address = None if listen is None else Address.parse_listening(listen)
    parse_udp(udp)
    outputs = choose_sinks(out, command, keep_partial)
    folder = state_folder(state)
    devices = await blocking.in_thread(lambda: Devices(open_vault(state, tickets)))
    if tickets:  # otherwise the identity makes it
        await blocking.in_thread(make_state_folder, folder)
    shared = Shared(outputs, devices, folder, playout)
    owner = str(address)  # tells its queues from those of other receivers with this state folder
    with ungrouped():
        async with (
            open_hooks(on_done, folder, outputs, owner) as shared.hooks,
            trio.open_nursery() as nursery,
        ):
            await outputs.start(nursery)
            for name in sorted(outputs.named - shared.devices.by_name.keys()):
                logger.warning("a sink is for the device %s, which has no ticket yet", name)
            receiver = Receiver(shared, nursery)
            async with open_copier(shared, owner) as shared.copier, receiver._running(address, udp):
                yield receiver
            nursery.cancel_scope.cancel()
    if outputs.cut_short and not shared.broken:
        raise outputs.cut_short
