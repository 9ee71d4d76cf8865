"""`anabranch receive` as a process."""

import re
import signal
import subprocess
import sys

import pytest

from anabranch.cli.main import run
from anabranch.ticket import Ticket


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_a_first_run_shows_a_ticket_and_stops_on_a_signal(tmp_path, stop, status):
    (tmp_path / "r.toml").write_text('out = "loser"\nlisten = "127.0.0.1:0"\nstate = "state"\n')
    command = [
        sys.executable,
        "-m",
        "anabranch.cli",
        "receive",
        "--config",
        "r.toml",
        "--out",
        "in",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            listening = process.stderr.readline()
            paste = next(line for line in process.stderr if "anabranch send" in line)
        finally:
            process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    assert f"listening on {Ticket.parse(paste.split()[-1]).addresses[0]}\n" == listening
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "r.toml", "state"]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ('playuot = "1s"', "did you mean 'playout'"),
        ("playout = 300", "not a duration"),
        ('playout = "2h"', "at most"),
        ('exec = "no-such-program"', "no program"),
        ('out = "-"\nlisten = "nowhere"', "not an address"),
    ],
)
def test_a_bad_config_is_explained(tmp_path, capsys, config, words):
    (tmp_path / "r.toml").write_text(config)
    assert run(["receive", "--config", str(tmp_path / "r.toml")]) == 2
    assert re.search(words, capsys.readouterr().err)
