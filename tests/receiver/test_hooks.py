"""`--on-done`, and what the status tells of finished uploads."""

import json
import os
import shlex
import sys

import pytest
import trio

from anabranch.database import Database, StateError
from anabranch.errors import ConfigError
from anabranch.receiver import Inbox, open_receiver
from anabranch.receiver.hooks import queue, runner
from anabranch.records import Begin, Offer
from tests.receiver.peer import bench, files, sha
from tests.support.commands import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="folder sinks and sh")


@pytest.fixture
def runs(monkeypatch):
    """Stands in for the command: a name with `bad` in it fails, and one with `slow` never ends."""
    names = []

    async def execute(words, job):
        names.append(name := job.details["ANABRANCH_NAME"])
        if "slow" in name:
            await trio.sleep_forever()
        return "failed" if "bad" in name else ""

    monkeypatch.setattr(runner, "_execute", execute)
    return names


async def upload(running, *names):
    peer = await running.connect()
    return [(await peer.send_file(name, b"data", n)).state for n, name in enumerate(names)]


async def test_the_details_are_in_the_environment_and_nowhere_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "import os; print(__import__('json').dumps(dict(os.environ)), file=open('env', 'w'))"
    name = "$(touch x) `touch x`; 'a b.mp4"
    async with bench(
        tmp_path, "out", on_done=shlex.join([sys.executable, "-c", script])
    ) as running:
        await upload(running, name)
        await until(
            lambda: (tmp_path / "env").exists() and not running.receiver.status().on_done.running
        )
    found = json.loads((tmp_path / "env").read_text())
    expected = {"DEVICE": "cam", "NAME": name, "KIND": "file", "SIZE": "4", "ATTEMPT": "1"}
    expected |= {"SHA256": sha(b"data").hex(), "LOCATION": str(tmp_path / "out/cam" / name)}
    assert {key: found[f"ANABRANCH_{key}"] for key in expected} == expected
    assert not (tmp_path / "x").exists()


async def test_a_command_that_overstays_is_ended_with_its_children(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = trio.lowlevel.FdStream(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK))
    with pipe.open("wb"):  # so that it does not read as ended before the child has opened it
        words = ["sh", "-c", f"(echo up; exec sleep 1000) > {pipe} & wait"]
        async with trio.open_nursery() as nursery:
            nursery.start_soon(runner._execute, words, queue.HookJob(1, 0, {}))
            assert await reader.receive_some() == b"up\n"
            nursery.cancel_scope.cancel()
    with trio.fail_after(60):
        assert await reader.receive_some() == b""
    await reader.aclose()


@pytest.mark.parametrize("sink", [{}, {"out": "udp://127.0.0.1:9"}], ids=["folder", "forwarding"])
async def test_a_stream_into_any_sink_has_its_command(virtual, tmp_path, runs, sink):
    async with bench(tmp_path, *sink.values(), on_done="true") as running:
        await (peer := await running.connect()).start()
        report = await peer.end(0, b"")
        await trio.sleep(1)
    assert (runs, report.durable) == (["live.ts"], not sink)


async def test_slow_commands_hold_up_no_upload_and_run_again_after_a_crash(virtual, tmp_path, runs):
    names = [f"slow{number}" for number in range(runner.MAX_RUNNING + 3)]
    with trio.CancelScope() as scope:
        async with bench(tmp_path, on_done="true") as running:
            assert await upload(running, "quick", *names) == ["done"] * (len(names) + 1)
            await trio.sleep(1)
            hooks = running.receiver.status().on_done
            assert (hooks.running, hooks.waiting) == (runner.MAX_RUNNING, 3)
            scope.cancel()
    runs.clear()
    async with bench(tmp_path, on_done="true"):
        await trio.sleep(1)
    assert sorted(runs) == sorted(names[: runner.MAX_RUNNING])


async def test_a_failing_command_is_retried_and_then_given_up(virtual, tmp_path, runs, monkeypatch):
    monkeypatch.setattr(runner, "MAX_ATTEMPTS", 3)
    async with bench(tmp_path, on_done="true") as running:
        await upload(running, "bad", "good")
        await trio.sleep(100)
        assert running.receiver.status().on_done.waiting == 0
    assert runs == ["bad", "good", "bad", "bad"]


async def test_a_file_that_is_there_already_has_its_command_once(virtual, tmp_path, runs):
    async with bench(tmp_path) as running:  # as if it had died before it could queue the command
        await upload(running, "a")
    for _ in range(2):
        async with bench(tmp_path, on_done="true") as running:
            await upload(running, "a")
    assert runs == ["a"]


async def test_a_stream_that_is_ended_twice_has_its_command_once(virtual, tmp_path, runs):
    for identity, moved in (b"1", b"data"), (b"1", None), (b"2", b"data"):
        async with bench(tmp_path, on_done="true") as running:
            ready = await (peer := await running.connect()).start(identity=identity)
            peer.block(ready.held, rest := b"data"[ready.held :])
            assert (await peer.end(4, rest)).state == "done"
        assert files(tmp_path).get("cam/live.ts") == moved
        (tmp_path / "out/cam/live.ts").unlink(missing_ok=True)
    assert runs == ["live.ts"] * 2


async def test_a_command_waits_for_a_sink_that_has_yet_to_read_the_file(virtual, tmp_path, runs):
    async with bench(tmp_path, tmp_path / "out", inbox := Inbox(), on_done="true") as running:
        assert await upload(running, "a", "b") == ["done"] * 2
        await trio.sleep(10)
        assert (runs, running.receiver.status().on_done.waiting) == ([], 2)
        assert await (await inbox.accept()).read() == b"data"
        await trio.sleep(1)
        assert runs == ["a"]
    async with bench(tmp_path, on_done="true"):
        pass
    assert runs == ["a", "b"]


async def test_a_stop_names_what_a_sink_was_not_given(virtual, tmp_path, caplog):
    async with bench(tmp_path, tmp_path / "out", Inbox()) as running:
        await upload(running, "a")
    assert "cam/a: recorded, but inbox had not finished" in caplog.text


async def test_the_agent_hears_done_only_once_the_job_is_on_disk(
    virtual, tmp_path, runs, monkeypatch
):
    def full(self, work):
        raise StateError("the disk is full")

    async with bench(tmp_path, on_done="true") as running:
        with monkeypatch.context() as patch:
            patch.setattr(Database, "run", full)
            assert await upload(running, "a") == ["failed"]
        assert await upload(running, "a") == ["done"]
    assert runs == ["a"]


def test_a_full_queue_drops_its_oldest_job_and_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(queue, "MAX_JOBS", 2)
    jobs, other = queue.HookQueue.open(tmp_path, ""), queue.HookQueue.open(tmp_path, "")
    details = [{f"ANABRANCH_{key}": n for key in ("DEVICE", "NAME", "SHA256")} for n in "xyz"]
    jobs.update([queue.Arrival(each, was_there=False) for each in details], [])
    assert [job.details for job in jobs.due(0, 9, ())[0]] == details[1:]
    assert 'will not run for {"ANABRANCH_DEVICE": "x"' in caplog.text
    assert other.due(0, 9, ()) == ([], None)  # a second receiver on one state folder
    jobs.close(), other.close()


def test_a_streams_last_job_replaces_the_one_from_while_it_grew(tmp_path):
    details = {f"ANABRANCH_{key}": "x" for key in ("DEVICE", "NAME", "SHA256", "KIND")}
    growing, other, ended = (
        details | {"key": key, "ANABRANCH_SIZE": size}
        for key, size in (("a", ""), ("b", ""), ("a", "3"))
    )
    jobs = queue.HookQueue.open(tmp_path, "")
    jobs.update([queue.Arrival(each, was_there=False) for each in (growing, other, ended)], [])
    assert ([job.details for job in jobs.due(0, 9, ())[0]], jobs.waiting) == ([other, ended], 2)
    jobs.close()


def test_receivers_that_share_a_state_folder_keep_their_own_jobs(tmp_path):
    def waiting(*owners):
        queues = [queue.HookQueue.open(tmp_path, owner) for owner in owners]
        return [(each.waiting, each.close())[0] for each in queues]

    first, second = (queue.HookQueue.open(tmp_path, owner) for owner in (":1", ":2"))
    details = {f"ANABRANCH_{key}": "x" for key in ("DEVICE", "NAME", "SHA256")}
    first.update([queue.Arrival(details, was_there=False)], [])
    first.close(), second.close()
    assert waiting(":2", ":1") == [0, 1]
    assert waiting(":2", ":3") == [0, 1]  # one that has moved to another port takes what is free


@pytest.mark.parametrize(
    ("command", "words"),
    [("", "no program"), ("true > log", "no shell"), ("ls $ANABRANCH_LOCATION", "not replaced")],
)
async def test_a_command_that_cannot_work_is_refused_at_the_start(tmp_path, command, words):
    with pytest.raises(ConfigError, match=f"--on-done.*{words}"):
        async with open_receiver(tmp_path, listen=None, state=tmp_path, on_done=command):
            pass


async def test_the_status_has_the_folders_progress_and_the_latest_uploads(virtual, tmp_path):
    async with bench(tmp_path) as running:
        peer = await running.connect()
        for number in range(25):
            await peer.send_file(f"f{number}", b"data", number)
        peer.record(Offer(25, "big", "file", b"id", 1000, files_left=3, bytes_left=900))
        peer.record(Begin(25))
        peer.block(0, bytes(400))
        await trio.sleep(1)
        status = running.receiver.status()
    folder = status.sends[0].folder
    assert (folder.files_done, folder.files, folder.bytes, folder.total) == (25, 29, 500, 2000)
    assert [each.name for each in status.finished] == [f"f{n}" for n in range(24, 4, -1)]
