import os
import sys
from types import SimpleNamespace

import pytest
import trio

from examples import adaptive_source
from tests.support.loopback import receiver_ticket


async def test_frames_follow_the_advice_within_the_encoders_range(autojump_clock):
    advice, written = [500_000, 100_000, 0], [0, 0, 0]  # for 2 s each: one key frame's span

    def period():
        return int(trio.current_time() / 2 + 1e-6)

    async def write(frame):
        written[period()] += len(frame)

    def status():
        return SimpleNamespace(advised_rate=advice[period()])

    await adaptive_source.film(SimpleNamespace(write=write, status=status), 6)
    assert written == pytest.approx([1_000_000, 200_000, 75_000], rel=1e-3)


async def test_the_example_delivers_what_it_films(tmp_path):
    async with receiver_ticket(tmp_path) as ticket:
        arguments = ticket.encode(), "--path", f"via:{ticket.addresses[0]}", "--seconds", "0.2"
        done = await trio.run_process(
            [sys.executable, adaptive_source.__file__, *arguments],
            capture_stdout=True,
            env=os.environ | {"XDG_STATE_HOME": str(tmp_path)},
        )
    [recording] = tmp_path.glob("out/*/stream-*")
    assert done.stdout.decode().endswith(f"{recording.stat().st_size} bytes confirmed\n")
