"""A result says what its figures cannot show."""

import pytest

from anabranch.emulator import simulate


@pytest.mark.parametrize("model", ["pure", "paper"])
def test_a_policy_that_needs_windows_is_named_where_there_are_none(model):
    policies = {"mine": "ecf", "blest": "blest", "min-rtt": "min-rtt", "jsq": "jsq"}
    found = simulate("paper-iid", policies, duration=0.5, replications=1, **{model: True})
    assert found["mine"].latency == found["blest"].latency
    (note,) = found.notes
    assert "no windows" in note and "mine, blest, min-rtt" in note and "jsq" not in note


def test_only_an_upload_without_windows_says_so(simulated_upload):
    assert "no windows" in simulated_upload("ecf", data=b"x", pure=True).notes[0]
    assert not simulated_upload("ecf", data=b"x").notes


@pytest.mark.parametrize("keys", [{"trace": "up"}, {"rate": "1MB/s", "back": {"trace": "up"}}])
def test_replications_of_one_trace_say_what_their_intervals_leave_out(tmp_path, keys):
    (tmp_path / "up").write_text("".join(f"{time}\n" for time in range(1, 500, 2)))
    scene = {"links": [{"name": "drive", **keys}]}
    once, twice = (
        simulate(scene, "auto", duration=0.5, traces=tmp_path, replications=count)
        for count in (1, 2)
    )
    assert not once.notes and "same stretch" in twice.notes[0] and "drive" in twice.notes[0]
