import pytest
import trio

from anabranch import blocking


@pytest.fixture
def clock(autojump_clock, monkeypatch):
    """Virtual time. Disk work takes a millisecond of it, and no thread."""

    async def slowly(function, *args):
        await trio.sleep(0.001)
        return function(*args)

    monkeypatch.setattr(blocking, "in_thread", slowly)
    return autojump_clock
