"""What `send` costs over two loopback paths, as ratios to peers in the same run.

python -m benchmarks.sending [MEGABYTES]
"""

import contextlib
import json
import os
import socket
import ssl
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import trio

from anabranch.receiver import make_ticket
from anabranch.receiver.identity import Identity

ANABRANCH = (sys.executable, "-m", "anabranch.cli")
RUNS = 3
WRITE = 256 * 1024  # bytes in each of the bare stream's writes

BARE_CLIENT = f"""
import ssl, sys, time, trio
async def main():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    stream = trio.SSLStream(await trio.open_tcp_stream("127.0.0.1", int(sys.argv[1])), context)
    with open(sys.argv[2], "rb") as file:
        while block := file.read({WRITE}):
            await stream.send_all(block)
    await stream.aclose()
trio.run(main)
"""


async def bare_stream(context: ssl.SSLContext, file: Path) -> float:
    """Seconds to move `file` between two processes over trio's TLS, and throw it away."""
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    command = [sys.executable, "-c", BARE_CLIENT, str(listener.socket.getsockname()[1]), str(file)]
    async with listener, trio.open_nursery() as nursery:
        nursery.start_soon(trio.run_process, command)
        async with trio.SSLStream(await listener.accept(), context, server_side=True) as stream:
            began = time.perf_counter()
            while await stream.receive_some(WRITE):
                pass
            seconds = time.perf_counter() - began
    return seconds


def sender(folder: Path, port: int, source: str) -> list[str]:
    ticket = make_ticket(f"127.0.0.1:{port}", name="bench", state=folder / "state").encode()
    where = ["--to", ticket, "--path", "from:127.0.0.1", "--path", "from:127.0.0.2"]
    return [*ANABRANCH, "send", source, *where, "--state", str(folder / "agent"), "--json"]


@contextlib.contextmanager
def receiver(folder: Path) -> Iterator[int]:
    with tempfile.TemporaryDirectory(dir=folder) as out:
        command = [*ANABRANCH, "receive", "--state", str(folder / "state"), "--out", out]
        command += ["--listen", "127.0.0.1:0", "--once"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            assert process.stderr
            try:
                yield int(process.stderr.readline().rpartition(":")[2])
            finally:
                process.terminate()


def upload(folder: Path, file: Path, *, piped: bool) -> tuple[float, float]:
    """The seconds until `file` is confirmed in a folder, and the agent's peak megabytes."""
    with receiver(folder) as port, contextlib.ExitStack() as stack:
        command, source = sender(folder, port, "-" if piped else str(file)), None
        if piped:
            cat = subprocess.Popen(["cat", file], stdout=subprocess.PIPE)
            source = stack.enter_context(cat).stdout
        process = subprocess.Popen(
            command, stdin=source, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        assert process.stdout
        seconds = json.load(process.stdout)["seconds"]
        return seconds, os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6


def first_byte(folder: Path, file: Path) -> float:
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        command = sender(folder, server.getsockname()[1], str(file))
        began = time.perf_counter()
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                with server.accept()[0] as connection:
                    connection.recv(1)
                    return time.perf_counter() - began
            finally:
                process.kill()


def imports() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import trio, numpy"], check=True)
    return time.perf_counter() - began


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    return statistics.median(ours) / statistics.median(theirs)


def main(megabytes: int = 300) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, file = Path(name), Path(name, "source")
        with file.open("wb") as out:
            out.writelines(os.urandom(10**6) for _ in range(megabytes))
            os.fsync(out.fileno())
        starts = [(first_byte(folder, file), imports()) for _ in range(2 * RUNS + 1)]
        print(f"first byte: {ratio(*zip(*starts, strict=True)):.2f} x `import trio, numpy`")
        context = Identity.load(folder / "state").context
        for piped in (False, True):
            runs = [
                (trio.run(bare_stream, context, file), *upload(folder, file, piped=piped))
                for _ in range(RUNS)
            ]
            bare, ours, memory = zip(*runs, strict=True)
            print(
                f"{'pipe' if piped else 'file'}: {megabytes * 8 / statistics.median(ours):.0f} "
                f"Mbit/s, {ratio(bare, ours):.2f} x a bare TLS stream, {max(memory):.0f} MB"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
