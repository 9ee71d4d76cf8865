"""UDP ASSOCIATE on loopback. The headers are written out from RFC 1928, section 7.

Loopback keeps order, so a datagram was dropped if one sent after it arrives first.
"""

import contextlib
import shutil
import socket
import subprocess
import sys

import pytest
import trio

from anabranch.address import Address
from anabranch.agent.paths import socks
from anabranch.agent.paths.failure import DialError
from anabranch.agent.paths.relayed_datagrams import RelayedUdpChannel
from anabranch.agent.paths.spec import Proxy
from anabranch.agent.paths.uplink import HostUplink
from anabranch.relay.allow import AllowList
from anabranch.relay.association import DESTINATIONS
from anabranch.relay.server import Limits
from anabranch.relay.socks import Login
from tests.support.loopback import closed_port, eventually, start_relay, start_server

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's loopback and options")


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def udp(stack):
    def make(host="127.0.0.1", port=0):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        sock.bind((host, port))
        sock.setblocking(False)
        return sock

    return make


@pytest.fixture
def log_in(stack):
    async def log_in(relay, login=None):
        control, proxy = stack.enter_context(socket.create_connection(relay)), Proxy(relay, login)
        control.setblocking(False)
        await socks.log_in(control, proxy)
        return control, proxy

    return log_in


@pytest.fixture
def associate(log_in):
    async def associate(relay, login=None):
        control, proxy = await log_in(relay, login)
        return control, await socks.associate(control, proxy)

    return associate


def where(sock):
    return Address(*sock.getsockname()[:2])


def header(sock):
    return b"\0\0\0\1" + socket.inet_aton(where(sock).host) + where(sock).port.to_bytes(2)


async def take(sock):
    await trio.lowlevel.wait_readable(sock)
    return sock.recvfrom(65535)


def is_quiet(sock):
    try:
        sock.recv(1)
    except BlockingIOError:
        return True
    return False


@pytest.mark.parametrize("payload", [b"", b"hello", bytes(range(256)) * 200], ids=len)
@linux
async def test_a_datagram_goes_out_bare_and_its_answer_comes_back_labelled(
    nursery, udp, associate, payload
):
    client, receiver = udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver)]))
    assert socks.udp_prefix(where(receiver)) == header(receiver)
    client.sendto(header(receiver) + payload, near)
    data, far = await take(receiver)
    assert data == payload
    receiver.sendto(payload[::-1], far)
    assert await take(client) == (header(receiver) + payload[::-1], near)


async def test_an_ipv4_client_reaches_an_ipv6_receiver(nursery, udp, associate):
    try:
        client, receiver = udp(), udp("::1")
    except OSError:
        pytest.skip("no IPv6")
    _, near = await associate(await start_relay(nursery, [where(receiver)]))
    prefix = b"\0\0\0\4" + bytes(15) + b"\1" + where(receiver).port.to_bytes(2)
    client.sendto(prefix + b"up", near)
    receiver.sendto(b"down", (await take(receiver))[1])
    assert (await take(client))[0] == prefix + b"down"


@linux
async def test_datagrams_for_a_name_go_where_its_connection_went(
    nursery, udp, associate, log_in, monkeypatch
):
    server = await start_server(nursery, lambda _: trio.sleep_forever())
    name = Address("box.example", server.port)
    client, receiver, relay = udp(), udp(*server), await start_relay(nursery, [name])

    async def getaddrinfo(host, port, **_):
        return [(0, 0, 0, "", (number, port)) for number in ("127.0.0.2", "127.0.0.1")]

    monkeypatch.setattr(trio.socket, "getaddrinfo", getaddrinfo)
    await socks.connect(*await log_in(relay), name)
    _, near = await associate(relay)
    client.sendto(socks.udp_prefix(name) + b"up", near)
    receiver.sendto(b"down", (await take(receiver))[1])
    assert socks.strip_udp_prefix((await take(client))[0]) == b"down"


async def test_forbidden_fragmented_and_malformed_datagrams_are_dropped_unanswered(
    nursery, udp, associate, caplog
):
    client, receiver, other = udp(), udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver)]))
    good = header(receiver)
    for bad in [
        header(other) + b"forbidden",
        b"\0\0\1" + good[3:] + b"fragment",
        b"\0\1\0" + good[3:] + b"reserved",
        b"\0\0\0\2" + good[4:],
        b"\0\0\0\3\3a\nb\0\1",
        *(good[:size] for size in range(len(good))),
    ]:
        client.sendto(bad, near)
    client.sendto(good + b"good", near)
    assert (await take(receiver))[0] == b"good"
    assert is_quiet(other) and is_quiet(client)
    assert f"to {where(other)}: it is not on the --allow list" in caplog.text


@linux
async def test_only_the_client_that_associated_is_carried(nursery, udp, associate):
    client, receiver, same_host = udp(), udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver)]))
    udp("127.0.0.2").sendto(header(receiver) + b"another host", near)
    same_host.sendto(b"noise does not claim the port", near)
    for text in b"first", b"second":
        client.sendto(header(receiver) + text, near)
        same_host.sendto(header(receiver) + b"another port", near)
        assert (await take(receiver))[0] == text


async def test_a_port_named_in_the_request_is_the_only_one(nursery, udp, log_in):
    client, receiver = udp(), udp()
    control, _ = await log_in(await start_relay(nursery, [where(receiver)]))
    control.send(b"\5\3" + header(client)[2:])
    reply, _ = await take(control)
    assert reply[:8] == b"\5\0\0\1\x7f\0\0\1"
    near = "127.0.0.1", int.from_bytes(reply[8:])
    udp().sendto(header(receiver) + b"sooner", near)
    client.sendto(header(receiver) + b"named", near)
    assert (await take(receiver))[0] == b"named"


async def test_only_receivers_that_were_lately_sent_to_can_answer(nursery, udp, associate):
    client, *receivers = (udp() for _ in range(DESTINATIONS + 3))
    _, near = await associate(await start_relay(nursery, [*map(where, receivers)]))
    unused, forgotten, *_, last = receivers
    for receiver in receivers[1:]:
        client.sendto(header(receiver), near)
        _, far = await take(receiver)
    for sender in udp(), unused, forgotten, last:
        sender.sendto(b"answer", far)
    assert (await take(client))[0] == header(last) + b"answer"


async def test_the_password_guards_udp_too(nursery, udp, associate):
    relay = await start_relay(nursery, [where(udp())], login=Login(b"me", b"secret"))
    for login in None, (b"me", b"guess"):
        with pytest.raises(DialError, match="password"):
            await associate(relay, login)
    assert (await associate(relay, (b"me", b"secret")))[1].port


class WatchedUplink(HostUplink):
    def datagram_socket(self, family):
        self.far = super().datagram_socket(family)
        return self.far


@linux
async def test_the_way_out_is_bound_unfragmented_and_closed_with_the_connection(
    nursery, udp, associate
):
    client, receiver, uplink = udp(), udp(), WatchedUplink("lo")
    relay = await start_relay(nursery, [where(receiver)], uplink, limits=Limits(associations=1))
    control, near = await associate(relay)
    client.sendto(header(receiver), near)
    await take(receiver)
    assert uplink.far.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16) == b"lo\0"
    assert uplink.far.getsockopt(socket.IPPROTO_IP, 10) == 3  # IP_MTU_DISCOVER: IP_PMTUDISC_PROBE
    with pytest.raises(DialError, match="carries no UDP"):
        await associate(relay)
    control.close()
    await eventually(lambda: uplink.far.fileno() < 0)
    await associate(relay)


async def test_a_missing_interface_lets_nothing_out(nursery, udp, associate, caplog):
    client, receiver = udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver)], HostUplink("gone0")))
    client.sendto(header(receiver), near)
    await eventually(lambda: "dropped a datagram" in caplog.text)
    assert is_quiet(receiver)


async def test_an_idle_association_is_ended(nursery, udp, associate):
    relay = await start_relay(nursery, [where(udp())], limits=Limits(idle_time=0.01))
    control, _ = await associate(relay)
    assert (await take(control))[0] == b""


@pytest.mark.parametrize("rate", [None, 100_000])
async def test_the_cap_counts_whole_packets_both_ways_and_ends_the_association(
    nursery, udp, associate, rate
):
    client, receiver, uplink = udp(), udp(), HostUplink(cap=3500)
    relay = await start_relay(nursery, [where(receiver)], uplink, rate=rate)
    control, near = await associate(relay)
    client.sendto(header(receiver) + bytes(972), near)
    receiver.sendto(bytes(72), (await take(receiver))[1])
    await take(client)
    assert uplink.spent() == 1100
    for _ in range(3):
        client.sendto(header(receiver) + bytes(972), near)
    assert (await take(control))[0] == b""
    assert uplink.spent() == 3100


async def test_a_port_that_refuses_does_not_end_the_association(nursery, udp, associate):
    client, receiver, gone = udp(), udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver), where(gone)]))
    refused = header(gone)
    gone.close()
    for datagram in refused, refused, header(receiver) + b"still here":
        client.sendto(datagram, near)
    assert (await take(receiver))[0] == b"still here"


async def test_a_header_is_checked_against_the_list_once(nursery, udp, associate, monkeypatch):
    client, receiver = udp(), udp()
    _, near = await associate(await start_relay(nursery, [where(receiver)]))
    for _ in range(2):
        client.sendto(header(receiver), near)
        await take(receiver)
        monkeypatch.setattr(AllowList, "destinations", None)


@pytest.mark.parametrize(
    ("bound", "host"),
    [
        (b"\1" + bytes(4), "127.0.0.1"),
        (b"\4" + bytes(16), "127.0.0.1"),
        (b"\3\5relay", "127.0.0.1"),
        (b"\1\xc0\0\2\7", "192.0.2.7"),
    ],
)
async def test_a_vague_address_from_another_proxy_means_its_own(nursery, associate, bound, host):
    async def proxy(stream):
        for answer in b"\5\0", b"\5\0\0" + bound + b"\0\x09":
            await stream.receive_some()
            await stream.send_all(answer)

    assert (await associate(await start_server(nursery, proxy)))[1] == (host, 9)


@pytest.mark.skipif(not shutil.which("microsocks"), reason="needs microsocks")
async def test_a_proxy_without_udp_says_so(associate):
    with closed_port() as address:
        pass
    with subprocess.Popen(["microsocks", "-i", address.host, "-p", str(address.port)]) as process:
        try:
            with pytest.raises(DialError, match="carries no UDP: it does not support"):
                while True:
                    with contextlib.suppress(ConnectionRefusedError):
                        await associate(address)
                    await trio.sleep(0.01)
        finally:
            process.kill()


@pytest.mark.parametrize(("answered", "wait", "closed"), [(1, 20, 1), (1, 1, 0), (0, 20, 0)])
async def test_an_association_that_stops_answering_is_given_up(
    autojump_clock, udp, stack, answered, wait, closed
):
    near, far = udp(), udp()
    near.connect(far.getsockname())
    control, _ = map(stack.enter_context, socket.socketpair())
    control.setblocking(False)
    channel = RelayedUdpChannel(near, 1400, lambda sent, received: None, control, where(far))
    if answered:
        far.sendto(header(far) + b"ack", near.getsockname())
        assert await channel.receive() == [b"ack"]
    await trio.sleep(60)  # an idle spell counts for nothing
    for _ in range(20):
        channel.write([b"ping"])
        await trio.sleep(wait / 19)
    assert (control.fileno() < 0) == closed
