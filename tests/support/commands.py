"""Real processes on loopback, each with its standard error in a file."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import trio

ANABRANCH = sys.executable, "-m", "anabranch.cli"
PATIENCE = 100  # seconds; only a failing test waits that long


@dataclass
class Running:
    process: trio.Process
    errors: Path

    @property
    def log(self):
        return self.errors.read_text()

    async def said(self, pattern):
        """Wait for `pattern` on standard error, and give its last group."""

        def look():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        match = await until(look)
        return match[match.lastindex or 0]

    async def status_url(self):
        return await self.said(r"status at (http://[\d.:]+)/")

    async def stop(self):
        """SIGTERM, then the exit status."""
        self.process.terminate()
        return await self.process.wait()

    async def output(self):
        return b"".join([data async for data in self.process.stdout])


@contextlib.asynccontextmanager
async def running(errors, *command, **options):
    with errors.open("wb") as stderr:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        process = await trio.lowlevel.open_process([*map(str, command)], **pipes, **options)
    try:
        yield Running(process, errors)
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.stdin.aclose()
            await process.stdout.aclose()
            await process.wait()


async def until(look):
    with trio.fail_after(PATIENCE):
        while not (found := look()):
            await trio.sleep(0.02)
    return found


async def get_json(url):
    def get():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, timeout=PATIENCE) as response:
            return json.load(response)

    return await trio.to_thread.run_sync(get)


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]
