import contextlib
import json
import math
import signal
import subprocess
import sys

import pytest
import trio

from anabranch.agent.status import Latency, PathStatus, SendStatus, UploadProgress
from anabranch.cli.main import run
from anabranch.cli.send.config import configure
from anabranch.cli.send.progress import plain_line, render, show_progress, summary
from anabranch.errors import ConfigError
from anabranch.receiver import make_ticket
from tests.support.loopback import receiver_ticket


@contextlib.asynccontextmanager
async def agent(ticket, tmp_path, *arguments, path=None):
    where = ["--to", ticket.encode(), "--path", path or f"via:{ticket.addresses[0]}"]
    command = [sys.executable, "-m", "anabranch.cli", "send", *where, "--state", tmp_path / "agent"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = await trio.lowlevel.open_process([*command, *arguments], **pipes)
    try:
        yield process
    finally:
        process.kill()
        for pipe in (process.stdin, process.stdout, process.stderr):
            await pipe.aclose()
        await process.wait()


async def everything(pipe):
    return b"".join([data async for data in pipe]).decode()


async def until_it_holds(folder, pattern, data):
    with trio.fail_after(90):
        while not any(data in file.read_bytes() for file in folder.glob(pattern)):
            await trio.sleep(0.02)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
async def test_a_signal_stops_a_live_send_cleanly(tmp_path, stop, status):
    async with (
        receiver_ticket(tmp_path) as ticket,
        agent(ticket, tmp_path, "-", "--name", "s", "--json", "--drain", "90s") as process,
    ):
        await process.stdin.send_all(b"x")
        await until_it_holds(tmp_path, "out/*/s", b"x")
        process.send_signal(stop)
        assert await process.wait() == status
        assert "Traceback" not in await everything(process.stderr)
        figures = json.loads(await everything(process.stdout))
    assert (figures["bytes"], figures["progress"]["files_done"]) == (1, status == 0)
    assert {"mean", "p50", "p95", "p99"} <= figures["latency"].keys()
    assert figures["paths"][0]["bytes"] == figures["wire_bytes"] > 0


async def test_a_spool_survives_kill_9_and_the_next_send_continues_the_stream(tmp_path):
    arguments = "-", "--spool", tmp_path / "spool", "--name", "s"
    async with receiver_ticket(tmp_path) as ticket:
        with trio.socket.socket() as closed:
            await closed.bind(("127.0.0.1", 0))
            nowhere = f"via:127.0.0.1:{closed.getsockname()[1]}"
            async with agent(ticket, tmp_path, *arguments, path=nowhere) as process:
                await process.stdin.send_all(b"before ")
                await until_it_holds(tmp_path, "spool/*.log", b"before ")
        async with agent(ticket, tmp_path, *arguments) as process:
            await process.stdin.send_all(b"after")
            await process.stdin.aclose()
            assert await process.wait() == 0
    assert [file.read_bytes() for file in tmp_path.glob("out/*/s*")] == [b"before after"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "cannot read absent"),
        (["-", "--deadline", "500"], "--deadline: '500' is not a duration"),
        (["-", "--redundancy", "0.1"], "write a percentage"),
        (["-", "--redundancy", "150%"], "between 0% and 100%"),
        (["-", "--policy", "adaptiv"], "did you mean 'adaptive'"),
        (["--spool", ".", "--spool-size", "1kB"], "at least 4 MB"),
        (["-", "--spool", ""], "--spool is empty"),
        (["--spool", "new"], "there is no spool new"),
    ],
)
def test_bad_usage_exits_with_2_and_one_message(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    ticket = make_ticket("127.0.0.1:9", state=tmp_path).encode()
    where = ["--to", ticket, "--path", "via:127.0.0.1:9", "--state", "."]
    assert run(["send", *arguments, *where]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_the_config(tmp_path, encoding):
    text = 'source = "-"\npath = ["iface:a"]\nrescue = false\ndeadline = "1s"\npatience = "0"\n'
    (tmp_path / "c").write_text(text + 'redundancy = "25%"\n', encoding, newline="\r\n")
    config = configure(tmp_path / "c", {"path": ["iface:b"], "deadline": "0", "rescue": None})
    options = config.options()
    assert (config.sources, options["paths"], options["deadline"]) == (["-"], ["iface:b"], None)
    assert (options["rescue"], options["redundancy"], options["patience"]) == (
        False,
        0.25,
        math.inf,
    )


def test_a_mistyped_key_gets_a_suggestion(tmp_path):
    (tmp_path / "c").write_text('spool-size = "1GB"')
    with pytest.raises(ConfigError, match="did you mean 'spool_size'"):
        configure(tmp_path / "c", {})


STATUS = SendStatus(
    bytes=600_000,
    wire_bytes=700_000,
    seconds=2.0,
    latency=Latency(),
    paths=(
        PathStatus("iface:wwan0", "up", 700_000, rate=125_000, rtt=0.04, share=1.0),
        PathStatus("[red]\x1b[2J", "down", 0, error="no route\n" * 20),
    ),
    progress=UploadProgress("clip\x07.mp4", 2_000_000, 600_000, stored=500_000, files=1),
)


def test_the_picture_has_a_line_a_path_and_fits_the_terminal():
    lines = render(STATUS, 80).plain.split("\n")
    assert "500 kB of 2 MB (25%)" in lines[0]
    assert "about 12 s left" in lines[2]
    assert lines[3].split()[:4] == ["iface:wwan0", "up", "1", "Mbit/s"]
    assert lines[4].startswith("[red]\\x1b[2J  down")
    assert len(lines) == 5
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("show", [plain_line, summary, lambda status: render(status).plain])
def test_names_and_errors_cannot_steer_the_terminal(show):
    assert not {"\x1b", "\x07"} & {*show(STATUS)}


async def test_without_a_terminal_there_is_a_plain_line_every_five_seconds(autojump_clock, capsys):
    with trio.move_on_after(16):
        await show_progress(lambda: STATUS)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 3
    assert "iface:wwan0 up 1 Mbit/s" in lines[0]


@pytest.mark.parametrize("show", [plain_line, summary, lambda status: render(status).plain])
def test_a_paths_transport_and_loss_are_shown_with_its_cap_in_80_columns(show):
    lossy = PathStatus("x" * 30, "up", 10**6, allowance=10**9, transport="udp", loss=0.0234)
    paths = lossy, PathStatus("clean", "up", 10**6, transport="tcp")
    text = show(SendStatus(0, 0, 1.0, Latency(), paths, UploadProgress()))
    assert "UDP 2.3% loss" in text
    assert "TCP" in text
    assert text.count("loss") == 1
    assert show in (plain_line, summary) or "1 GB left" in text


async def test_a_failed_file_is_in_the_figures_beside_a_status_page(tmp_path):
    (tmp_path / "card").mkdir()
    (tmp_path / "card/good").write_bytes(b"x")
    (tmp_path / "card" / ("deep/" * 100)).mkdir(parents=True)
    (tmp_path / "card" / ("deep/" * 100) / "bad").write_bytes(b"x")
    async with (
        receiver_ticket(tmp_path) as ticket,
        agent(ticket, tmp_path, tmp_path / "card", "--json", "--status", "0") as process,
    ):
        results = json.loads(await everything(process.stdout))["results"]
        assert await process.wait() == 1
    assert sorted(result["state"] for result in results) == ["failed", "sent"]
