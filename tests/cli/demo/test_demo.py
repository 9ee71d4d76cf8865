import dataclasses
import hashlib
import os
import random
import re
import signal

import pytest

from anabranch.cli.demo import POLICIES
from anabranch.cli.demo import running as demo_run
from anabranch.cli.demo.programme import make_programme
from anabranch.cli.main import run
from tests.support.commands import ANABRANCH, running

SHORT = """
version = 1
workload = { kind = "video", rate = "1Mbit/s", duration = "200ms" }
links = [{ name = "slow", rate = "1Mbit/s" }, { name = "[red]fast", rate = "9Mbit/s" }]
"""
OWN = """
from anabranch.agent import Policy, split

class Even(Policy):
    def allocate(self, batch, paths):
        return {}
"""


@pytest.fixture
def short(tmp_path):
    (tmp_path / "short.toml").write_text(SHORT)
    return str(tmp_path / "short.toml")


def own_policy(folder, body):
    (folder / "own.py").write_text(OWN.format(body))
    return f"{folder / 'own.py'}:Even"


def test_it_compares_policies_on_the_users_file_in_80_columns(short, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clip").write_bytes(data := os.urandom(9000))
    own_policy(tmp_path, "split(batch.packets, [1] * len(paths))")
    policies = "--policy", "jsq", "--policy", "own.py:Even"
    assert run(["demo", "clip", "--config", short, *policies]) == 0
    out, err = capsys.readouterr()
    rows = re.findall(r"^(\S.*?) +(?:\d+ ms +){3}[\d.]+% +match", out, re.MULTILINE)
    assert rows == ["jsq", "own.py:Even", "best single path ([red]fast)"]
    assert hashlib.sha256(data).hexdigest() in out
    assert "\x1b" not in out + err
    assert max(map(len, (out + err).splitlines())) <= 80


def test_a_policy_that_raises_fails_the_demo(short, tmp_path, capsys):
    assert run(["demo", "--config", short, "--policy", own_policy(tmp_path, "1 / 0")]) == 1
    out, err = capsys.readouterr()
    assert "ZeroDivisionError" in err
    assert "return 1 / 0" in err
    assert "hashes match" not in out


def test_it_says_what_the_relays_only_approximate_of_a_users_links(tmp_path):
    (config := tmp_path / "own.toml").write_text(SHORT.replace('"slow",', '"slow", mtu = 576,'))
    assert "`mtu` is left out" in make_programme(POLICIES, str(config), None, None).remarks[0]


def test_bytes_that_differ_fail_the_demo(short, capsys, monkeypatch):
    async def perform(programme, each):
        return await honest(dataclasses.replace(programme, batches=[(0.0, b"other")]), each)

    honest = demo_run.perform
    monkeypatch.setattr(demo_run, "perform", perform)
    assert run(["demo", "--config", short, "--policy", "auto"]) == 1
    assert "DIFFERS" in capsys.readouterr().out


@pytest.mark.parametrize(("size", "sent"), [(1, 1), (6_000_000, 6_000_000), (20_000_000, None)])
def test_a_file_is_sent_whole_if_it_fits_and_the_demo_says_if_not(tmp_path, size, sent):
    (file := tmp_path / "clip").write_bytes(data := random.Random(1).randbytes(size))
    programme = make_programme(POLICIES, None, None, file)
    assert programme.size == sent or f"the first {programme.size} bytes" in programme.subject
    assert b"".join(batch for _, batch in programme.batches) == data[: sent or programme.size]
    assert programme.batches[-1][0] <= 5


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["absent"], "cannot read absent"),
        ([os.devnull], "is empty"),
        (["--policy", "jqs"], "jsq"),
        (["--config", "dmeo"], "did you mean demo"),
    ],
)
def test_bad_usage_gets_advice_before_anything_runs(arguments, advice, capsys):
    assert run(["demo", *arguments]) == 2
    assert advice in capsys.readouterr().err


async def test_ctrl_c_stops_it_and_nothing_is_left_behind(tmp_path):
    (home := tmp_path / "home").mkdir()
    env = os.environ | dict.fromkeys(("HOME", "TMPDIR", "XDG_STATE_HOME"), str(home))
    async with running(tmp_path / "log", *ANABRANCH, "demo", env=env, cwd=home) as demo:
        await demo.said(r"lte [\d.]+ Mbit/s \d+%")
        demo.process.send_signal(signal.SIGINT)
        assert await demo.process.wait() == 130
    assert re.search(r"lte .* 2% loss", demo.log)
    assert "Traceback" not in demo.log
    assert list(home.iterdir()) == []


@pytest.mark.parametrize("udp", [True, False])
def test_it_speaks_of_tcp_only_for_a_link_that_will_carry_it(tmp_path, udp):
    keys = f'name = "slow", loss = 0.01, udp = {str(udp).lower()}'
    (tmp_path / "lossy.toml").write_text(SHORT.replace('name = "slow"', keys))
    remarks = make_programme(["auto"], str(tmp_path / "lossy.toml"), None, None).remarks
    assert any("On TCP" in remark for remark in remarks) != udp
