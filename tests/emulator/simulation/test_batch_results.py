import csv
import io
import json

import numpy as np
import pytest

from anabranch.agent import Policy, split
from anabranch.emulator import Scene, load_scene, simulate
from anabranch.emulator.simulation.batch_table import write_csv
from anabranch.emulator.simulation.results import table_parts
from anabranch.errors import ConfigError

PACED = {"kind": "intermittent", "packets": 10, "every": "100ms", "duration": "2s"}
TWO = [{"name": "a", "packet_time": "1ms"}, {"name": "b", "packet_time": "1ms"}]
SCENE = {"links": TWO, "workload": PACED}


class Fixed(Policy):
    def __init__(self, share=0.5):
        self.share, self.batches = share, 0

    def allocate(self, batch, paths):
        self.batches += 1
        return split(batch.packets, [self.share, 1 - self.share])


class HoldsEverySecond(Policy):
    def allocate(self, batch, paths):
        held = batch.number % 2 == 0 and batch.now < batch.arrived + 0.3
        return split(0 if held else batch.packets, [1] * len(paths))


class TakesTurns(Policy):
    def allocate(self, batch, paths):
        return [batch.packets * (path.index == batch.number % 2) for path in paths]


@pytest.mark.parametrize("pure", [False, True])
def test_a_batch_that_was_overtaken_has_waited(pure):
    waits = simulate(SCENE, HoldsEverySecond, pure=pure, replications=1).policies[0].waits[0]
    assert waits[::2] == pytest.approx(0.3, abs=0.025)
    assert waits[1::2].max() < 0.025


@pytest.mark.parametrize("mode", ["pure", "paper"])
def test_wait_all_counts_the_backlog_of_a_path_that_the_batch_does_not_use(mode):
    # Each batch takes 150 ms on its own path, so the next finds 50 ms left on the other.
    scene = {"links": TWO, "workload": PACED | {"packets": 150}}
    found = simulate(scene, TakesTurns, replications=1, **{mode: True})
    (result,) = found.policies
    assert result.waits_all[0] == pytest.approx([0] + [0.05] * 19)
    assert result.wait.p99 == 0
    assert json.loads(found.to_json())["policies"][0]["wait_all"]["p50"] == pytest.approx(0.05)


def test_the_table_has_a_row_for_each_batch_that_the_figures_count():
    sweep = {"most": Fixed(0.8), "even": Fixed(0.5)}
    found = simulate(SCENE, sweep, pure=True, replications=2, warm_up=0.95)
    table = found.batch_table()
    assert {len(column) for column in table.values()} == {2 * found.batches} == {40}
    assert list(table["policy"]) == ["most"] * 20 + ["even"] * 20
    assert list(table["replication"][:20]) == [0] * 10 + [1] * 10
    first = {name: column[0] for name, column in table.items()}
    expected = {"batch": 10, "arrival": 1.0, "size": 14_000, "packets": 10, "packets_a": 8}
    expected |= {"packets_b": 2, "rescued": 0, "wait": 0, "latency": 0.008, "limit": 0.005}
    assert {name: first[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert found["even"].batch_table()["latency"].mean() == found["even"].latency.mean


def test_the_table_shows_which_batches_were_rescued_and_which_never_came():
    dying = TWO[1] | {"faults": [{"kind": "silence", "at": "950ms"}]}
    scene = {"links": [TWO[0], dying], "workload": PACED}
    rescued = simulate(scene, "proportional", replications=1).batch_table()
    assert rescued["delivered"].all() and rescued["wait_all"][-1] < 0.1
    assert rescued["rescued"][10] >= 1400 * rescued["packets_b"][10] > 0
    stuck = simulate(scene, "proportional", replications=1, pure=True).batch_table()
    assert list(stuck["delivered"]) == [True] * 10 + [False] * 10


def test_no_name_in_the_csv_is_a_formula():
    links = [{"name": name, "packet_time": "1ms"} for name in ("=1+1", 'x;"@y')]
    labels = ["=cmd()", " -2", "a\n=b", "step=-1"]
    found = simulate(SCENE | {"links": links}, dict.fromkeys(labels, "jsq"), replications=1)
    write_csv(text := io.StringIO(newline=""), table_parts(found.policies))
    headings, *rows = csv.reader(io.StringIO(text.getvalue(), newline=""))
    assert {"packets_=1+1", "packets_x;'\"@y"} < set(headings)
    assert [row[0] for row in rows[::20]] == ["'=cmd()", "' -2", "a\\n=b", "step=-1"]
    latencies = [float(row[headings.index("latency")]) for row in rows]
    assert np.array_equal(latencies, found.batch_table()["latency"])


def test_a_sweep_is_looked_up_by_its_own_labels():
    found = simulate(SCENE, {share: Fixed(share) for share in (0.5, 0.9)}, pure=True)
    assert [found[share].shares[0] for share in (0.5, 0.9)] == pytest.approx([0.5, 0.9])


def test_neither_of_two_instances_answers_for_both():
    found = simulate(SCENE, [Fixed(0.5), Fixed(0.9), "jsq"], pure=True, replications=1)
    assert found["Fixed #2"].shares[0] == pytest.approx(0.9)
    with pytest.raises(KeyError, match="Fixed #1"):
        found["Fixed"]


def test_an_instance_is_copied_but_a_function_can_hand_over_the_same_one():
    learner = Fixed()
    simulate(SCENE, learner, pure=True, replications=2)
    assert learner.batches == 0
    simulate(SCENE, lambda: learner, pure=True, replications=2)
    assert learner.batches == 40
    with pytest.raises(ConfigError, match="run with one job"):
        simulate(SCENE, lambda: learner, jobs=2)


def test_load_scene_takes_what_simulate_takes(tmp_path):
    scene = load_scene(SCENE)
    assert isinstance(scene, Scene) and load_scene(scene) is scene
    with pytest.raises(ConfigError, match="list is not a scene"):
        load_scene(TWO)
    (tmp_path / "f.txt").write_text("0 1000\n1 3000\n")
    (config := tmp_path / "scene.toml").write_text(
        'links = [{name = "a", rate = "1MB/s"}]\nworkload = {kind = "frames", file = "f.txt"}'
    )
    assert simulate(load_scene(config), "jsq", replications=1).batches == 2


def test_a_sweep_may_use_numpys_values_and_times_as_text():
    def sweep(number, whole, duration, warm_up):
        chain = {"step": "50ms", "rates": ["4Mbit/s"] * 2, "transitions": number([[0.5, 0.5]] * 2)}
        scene = {"links": [{"name": "a", "markov": chain, "loss": number(0.01)}]}
        times = {"duration": duration, "warm_up": warm_up}
        return simulate(scene, {0.5: "auto"}, seed=whole(3), replications=1, **times)

    found = sweep(np.float64, np.int64, "500ms", "100ms")
    assert found.to_json() == sweep(lambda value: value, int, 0.5, 0.1).to_json()
    assert (list(found), 0.5 in found, "jsq" in found) == (["0.5"], True, False)
