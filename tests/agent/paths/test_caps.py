import datetime
import json
from dataclasses import dataclass

import pytest

from anabranch.agent.paths.caps import Cap
from anabranch.agent.paths.spec import parse_path
from anabranch.errors import ConfigError

MB = 10**6


@dataclass
class Calendar:
    day: str = "2030-01-20"

    def __call__(self):
        return datetime.datetime.fromisoformat(f"{self.day} 12:00").timestamp()


def open_cap(state, options="cap=100MB/month", calendar=None):
    spec = parse_path(f"iface:wwan0,{options}")
    return Cap(spec, spec.cap, state, calendar or Calendar())


def test_a_clean_stop_records_exactly_what_was_spent(tmp_path):
    cap = open_cap(tmp_path)
    assert cap.charge(30 * MB) == 70 * MB
    cap.release()
    cap.charge(30 * MB + 123)  # a connection that closes afterwards
    assert json.loads(cap.file.read_text()) == {
        "version": 1,
        "since": "2030-01-01",
        "bytes": 30 * MB + 123,
    }
    assert open_cap(tmp_path).charge(0) == 70 * MB - 123


def test_a_crash_at_any_moment_forgets_nothing_and_wastes_little(tmp_path):
    cap = open_cap(tmp_path)
    for spent in range(0, 5 * MB, 37_000):
        cap.charge(spent)
        recorded = json.loads(cap.file.read_text())["bytes"]
        assert spent + 37_000 <= recorded <= spent + MB // 2


def test_two_agents_together_spend_the_cap_and_no_more(tmp_path):
    caps, spent = [open_cap(tmp_path), open_cap(tmp_path)], [0, 0]
    for _ in range(2000):
        for index, step in enumerate([50_000, 17_000]):
            spent[index] += min(step, caps[index].charge(spent[index]))
    assert sum(spent) == 100 * MB


@pytest.mark.parametrize(
    ("options", "last_day", "next_day"),
    [
        ("cap=1MB/day", "2030-01-20", "2030-01-21"),
        ("cap=1MB/month", "2030-01-31", "2030-02-01"),
        ("cap=1MB/month,renews=15", "2030-02-14", "2030-02-15"),
    ],
)
def test_a_cap_renews_while_the_agent_runs(tmp_path, options, last_day, next_day):
    cap = open_cap(tmp_path, options, calendar := Calendar())
    assert cap.charge(MB) == 0
    calendar.day = last_day
    assert cap.charge(MB) == 0
    calendar.day = next_day
    assert cap.charge(MB) == MB


def test_a_clock_that_boots_in_1970_does_not_renew_the_cap(tmp_path):
    open_cap(tmp_path).charge(100 * MB)
    assert open_cap(tmp_path, calendar=Calendar("1970-01-02")).charge(0) == 0


def test_raising_the_cap_keeps_the_count(tmp_path):
    open_cap(tmp_path).charge(100 * MB)
    assert open_cap(tmp_path, "cap=150MB/month").charge(0) == 50 * MB


def test_a_name_stays_inside_the_state_folder(tmp_path):
    assert open_cap(tmp_path, "cap=1MB/day,name=../../x").file.parent == tmp_path / "caps"


@pytest.mark.parametrize(
    ("content", "advice"),
    [('{"version": 2}', "newer Anabranch"), ('{"version": 1, "byt', "delete the file")],
)
def test_a_record_that_cannot_be_read_is_refused_and_kept(tmp_path, content, advice):
    file = open_cap(tmp_path).file
    file.write_text(content)
    with pytest.raises(ConfigError, match=advice):
        open_cap(tmp_path)
    assert file.read_text() == content


def test_a_state_folder_that_cannot_be_written_is_refused_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match="--state"):
        open_cap(tmp_path / "file")


def test_the_cap_holds_while_the_disk_fails_and_is_recorded_afterwards(tmp_path, caplog):
    cap = open_cap(tmp_path, calendar=(calendar := Calendar()))
    (tmp_path / "caps").rename(tmp_path / "away")
    assert [cap.charge(40 * MB), cap.charge(60 * MB)] == [60 * MB, 40 * MB]
    assert len(caplog.records) == 1
    (tmp_path / "away").rename(tmp_path / "caps")
    calendar.day = "2030-01-21"
    cap.charge(60 * MB)
    assert json.loads(cap.file.read_text())["bytes"] >= 60 * MB
