"""A real agent and a real receiver that has only one sink."""

import shlex

import pytest
import trio

from anabranch import UploadError
from anabranch.agent import open_stream, send
from anabranch.receiver import open_receiver
from anabranch.receiver.sinks.command import CommandSink


async def options_for(receiver, tmp_path):
    ticket = await receiver.make_ticket("van", addresses=[str(receiver.addresses[0])])
    return {"to": ticket, "paths": ["from:127.0.0.1"], "state": tmp_path / "agent"}


async def test_a_stream_outlives_a_command_that_exits(tmp_path):
    seen, out = tmp_path / "seen", tmp_path / "out"
    script = 'if mkdir "$0"; then head -c 1 >/dev/null; exit 3; fi; cat >"$1"'
    sink = CommandSink(shlex.join(["sh", "-c", script, str(seen), str(out)]))
    async with open_receiver(sink, listen="127.0.0.1:0", state=tmp_path / "state") as receiver:
        with trio.fail_after(60), pytest.raises(UploadError, match=r"status 3.*may have a gap"):
            async with open_stream(**await options_for(receiver, tmp_path)) as stream:
                while not out.exists():
                    await stream.write(b"early")
                    await trio.sleep(0.05)
                await stream.write(b"late")
    assert out.read_bytes().endswith(b"late")


async def test_a_file_put_into_a_receivers_folder_by_hand_is_not_removed_as_sent(tmp_path):
    (clip := tmp_path / "out/van/clip").parent.mkdir(parents=True)
    clip.write_bytes(b"the only copy")
    async with open_receiver(
        tmp_path / "out", listen="127.0.0.1:0", state=tmp_path / "state"
    ) as receiver:
        with pytest.raises(UploadError, match="only copy"):
            await send(clip, remove_source=True, **await options_for(receiver, tmp_path))
    assert clip.read_bytes() == b"the only copy"
