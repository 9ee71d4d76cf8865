import random
import subprocess
import sys

import pytest
import trio

from anabranch.agent import Policy, open_send, open_stream, send, split
from anabranch.errors import ConfigError, PolicyError, UploadError
from anabranch.receiver import make_ticket, open_receiver
from tests.support.loopback import receiver_ticket
from tests.support.uploads import write_files

DATA = random.Random(2).randbytes(2_500_000)


def reaching(ticket, tmp_path):
    return {"to": ticket, "paths": [f"via:{ticket.addresses[0]}"], "state": tmp_path / "agent"}


def delivered(tmp_path, name):
    return next((tmp_path / "out").glob(f"*/{name}")).read_bytes()


async def test_a_repeated_send_skips_what_was_delivered_and_notices_a_change(tmp_path):
    (folder := tmp_path / "d").mkdir()
    for name in ("a", "b", "語" * 85):
        (folder / name).write_bytes(DATA[:300_000])
    async with receiver_ticket(tmp_path) as ticket:
        first = await send(folder, **reaching(ticket, tmp_path))
        (folder / "b").write_bytes(DATA[1:300_001])
        second = await send(folder, **reaching(ticket, tmp_path))
    assert (first.bytes, second.bytes, second.progress.resumed) == (900_000, 300_000, 600_000)
    assert delivered(tmp_path, "d/" + "語" * 85) == DATA[:300_000]
    assert delivered(tmp_path, "d/b.1") == DATA[1:300_001]


@pytest.mark.parametrize("spool", [None, "spool"])
async def test_a_written_stream_survives_a_receiver_restart(tmp_path, spool):
    async def receive(listen, task_status):
        out, state = str(tmp_path / "out"), tmp_path / "receiver"
        with trio.CancelScope() as scope:
            async with open_receiver(out, listen=listen, state=state) as receiver:
                task_status.started((receiver, scope))
                await trio.sleep_forever()
        gone.set()

    gone = trio.Event()
    async with trio.open_nursery() as nursery:
        receiver, scope = await nursery.start(receive, "127.0.0.1:0")
        options = reaching(await receiver.make_ticket(), tmp_path)
        async with open_stream(name="s", spool=spool and tmp_path / spool, **options) as stream:
            await stream.write(DATA)
            while not stream.status().progress.stored:
                await trio.sleep(0.01)
            scope.cancel()
            await gone.wait()
            await stream.write(b"more")
            await nursery.start(receive, str(receiver.addresses[0]))
        nursery.cancel_scope.cancel()
    assert delivered(tmp_path, "s") == DATA + b"more"
    assert stream.status().bytes == len(DATA) + 4
    with pytest.raises(trio.ClosedResourceError):
        await stream.write(b"late")


async def test_finish_ends_a_source_that_never_would(tmp_path):
    async with receiver_ticket(tmp_path) as ticket:  # noqa: SIM117
        async with open_send(
            "tcp://127.0.0.1:0", name="s", **reaching(ticket, tmp_path)
        ) as running:
            running.finish()
    assert running.status().progress.files_done == 1


async def test_a_faulty_policy_object_is_named_after_the_data_has_arrived(tmp_path):
    class Broken(Policy):
        def allocate(self, batch, paths):
            return split(batch.packets, [1 / 0])

    (tmp_path / "f").write_bytes(b"safe")
    async with receiver_ticket(tmp_path) as ticket:
        with pytest.raises(PolicyError, match="Broken"):
            await send(tmp_path / "f", policy=Broken(), **reaching(ticket, tmp_path))
    assert delivered(tmp_path, "f") == b"safe"


async def test_errors_leave_the_block_without_a_group_around_them(tmp_path):
    async with receiver_ticket(tmp_path) as ticket:
        options = reaching(ticket, tmp_path)
        with pytest.raises(ValueError, match="at most 65535"):
            async with open_stream(datagrams=True, **options) as stream:
                await stream.write(bytes(70_000))
        with pytest.raises(ConfigError, match="cannot read"):
            await send(tmp_path / "absent", **options)
        with pytest.raises(TypeError, match="dedline"):
            await send("-", dedline=1, **options)
    with pytest.raises(UploadError, match="cannot reach"):
        async with open_stream(connect_timeout=0.1, **options):
            await trio.sleep_forever()


async def test_writes_that_an_exception_discards_are_logged_with_their_size(tmp_path, caplog):
    async with receiver_ticket(tmp_path) as ticket:
        with pytest.raises(KeyError):
            async with open_stream(name="s", **reaching(ticket, tmp_path)) as stream:
                for _ in range(10):
                    await stream.write(bytes(1000))
                raise KeyError
    assert "s: discarding the last 10 kB (10000 bytes)" in caplog.text


@pytest.mark.parametrize(
    ("pattern", "warned"),
    [("*.LRV", True), ("*.lrv", True), ("MISC/", True), ("docker*", False), ("l?", False)],
)
async def test_an_exclusion_that_was_meant_for_files_is_warned_of(
    tmp_path, caplog, pattern, warned
):
    write_files(tmp_path, {"d/MISC/a.LRV": b"x", "d/lo": b"x"})
    async with receiver_ticket(tmp_path) as ticket:
        with trio.CancelScope() as scope:
            async with open_send(tmp_path / "d", exclude=[pattern], **reaching(ticket, tmp_path)):
                scope.cancel()
    assert ("does not leave out files" in caplog.text) == warned
    assert ("d/MISC/a.LRV will be sent" in caplog.text) == warned


async def test_a_stream_can_be_named_into_a_folder_and_continued(tmp_path):
    async with receiver_ticket(tmp_path) as ticket:
        options = {"name": "day1/", "spool": tmp_path / "spool", **reaching(ticket, tmp_path)}
        with pytest.raises(KeyError):
            async with open_stream(**options) as stream:
                await stream.write(b"a")
                raise KeyError
        async with open_stream(**options) as stream:
            await stream.write(b"b")
    assert delivered(tmp_path, "day1/stream-*") == b"ab"


def test_writing_a_policy_does_not_import_trio():
    program = "import sys; from anabranch.agent import Policy; print('trio' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


async def test_a_spool_waits_for_an_absent_path_whatever_its_timeout(tmp_path):
    ticket = make_ticket("127.0.0.1:1", state=tmp_path)
    options = {"spool": tmp_path / "spool", "state": tmp_path, "connect_timeout": 0.2}
    with pytest.raises(UploadError, match="cannot reach"):
        async with open_stream(to=ticket, paths=["iface:absent0"], **options):
            await trio.sleep_forever()
