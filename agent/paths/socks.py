"""The client's side of SOCKS5 (RFC 1928), with a password if the user gave one (RFC 1929)."""

import socket

import trio
from socksio import SOCKSError, socks5

from anabranch.address import Address
from anabranch.agent.paths.failure import DialError, Stage
from anabranch.agent.paths.spec import Proxy

REPLIES = {
    1: "it failed, or has used up its cap or its connections",
    2: "its rules forbid that address",
    3: "it has no route",
    4: "the host is unreachable or its name unknown",
    5: "the connection was refused",
    6: "there was no answer",
    7: "it does not support CONNECT",
    8: "it does not support that kind of address",
}


async def log_in(sock: socket.socket, proxy: Proxy) -> None:
    def failed(why: str) -> DialError:
        return DialError(f"the relay at {proxy.address} {why}", Stage.PROXY_LOGIN)

    methods = [socks5.SOCKS5AuthMethod.NO_AUTH_REQUIRED]
    if proxy.login:
        methods.append(socks5.SOCKS5AuthMethod.USERNAME_PASSWORD)
    try:
        answer = await _exchange(sock, socks5.SOCKS5AuthMethodsRequest(methods).dumps(), 2)
        method = socks5.SOCKS5AuthReply.loads(answer).method
        if answer[0] != 5:
            raise failed("does not speak SOCKS5")
        if method not in methods:
            raise failed("accepts no login that we know" if proxy.login else "wants a password")
        if proxy.login and method == socks5.SOCKS5AuthMethod.USERNAME_PASSWORD:
            request = socks5.SOCKS5UsernamePasswordRequest(*proxy.login)
            if (await _exchange(sock, request.dumps(), 2))[1]:
                raise failed("refused the user name or password")
    except SOCKSError:
        raise failed("does not speak SOCKS5") from None
    except (EOFError, OSError):
        raise failed("hung up: it is full, or does not speak SOCKS5") from None


async def connect(sock: socket.socket, proxy: Proxy, target: Address) -> None:
    """A name is left to the relay to resolve: it may be the only one with working DNS."""
    host = target.host.partition("%")[0].encode("idna").decode()
    request = socks5.SOCKS5CommandRequest.from_address(
        socks5.SOCKS5Command.CONNECT, (host, target.port)
    )
    code = None
    try:
        if not (code := (await _exchange(sock, request.dumps(), 2))[1]):
            # Read exactly the rest of the reply: the next byte is the receiver's.
            _, kind, first = await _read(sock, 3)
            await _read(sock, {1: 3, 4: 15}.get(kind, first) + 2)
            return
        why = REPLIES.get(code, f"it gave error {code}")
    except (EOFError, OSError):
        why = "it hung up"
    raise DialError(
        f"the relay at {proxy.address} did not connect to {target}: {why}",
        Stage.PROXY_CONNECT,
        code,
    )


async def _exchange(sock: socket.socket, request: bytes, size: int) -> bytes:
    sock.send(request)  # a few hundred bytes always fit an idle socket
    return await _read(sock, size)


async def _read(sock: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        await trio.lowlevel.wait_readable(sock)
        try:
            more = sock.recv(size - len(data))
        except BlockingIOError:
            continue
        if not more:
            raise EOFError
        data += more
    return data
