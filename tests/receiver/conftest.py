import pytest
import trio

from anabranch import blocking


@pytest.fixture
def virtual(autojump_clock, monkeypatch):
    """Virtual time, with disk work done inline so that the clock cannot jump over it."""

    async def inline(function, *args):
        await trio.lowlevel.checkpoint()
        return function(*args)

    monkeypatch.setattr(blocking, "in_thread", inline)
    return autojump_clock  # pytest-trio takes its clock from a test's arguments
