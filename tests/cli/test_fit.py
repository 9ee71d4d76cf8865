import json

import pytest

from anabranch.agent.driver.chunklog import ChunkLog
from anabranch.agent.estimators.markov import MarkovEstimator
from anabranch.agent.policy import PathView
from anabranch.cli.main import run
from anabranch.emulator.scene import load_scene
from tests.support.chains import RATES, TRANSITIONS, observed
from tests.support.views import chunk

MBIT = 125_000  # bytes a second


def fit(*arguments):
    return run(["fit", *map(str, arguments)])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    for seed in (1, 2):  # two runs, in which the second path is heard from first
        chunks, _ = observed(2000, seed=seed)
        with ChunkLog(folder / "log") as log:
            for time, packets, seconds in zip(
                chunks.times.tolist(), chunks.packets.tolist(), chunks.seconds.tolist(), strict=True
            ):
                log.record("steady", chunk(1, 10, 0.02, time))
                log.record("drive", chunk(0, packets, seconds, time + seconds / 2))
    assert fit(folder / "log", "--out", folder / "model.toml", "--step", "100ms") == 0
    return folder / "model.toml"


def test_the_emulator_reads_back_the_chain_that_made_the_log(model):
    drive, steady = load_scene(model).links
    assert (drive.name, steady.name) == ("drive", "steady")
    assert steady.rate == pytest.approx(500 * 1400)
    assert drive.markov.rates == pytest.approx([rate * 1400 for rate in RATES], rel=0.02)
    for row, truth in zip(drive.markov.transitions, TRANSITIONS, strict=True):
        assert row == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize(
    ("index", "name", "rate"), [(5, "drive", 600), (0, "via:127.0.0.1:9", 600), (0, "other", 500)]
)
def test_the_estimator_finds_a_paths_model_by_name_or_a_relays_by_place(model, index, name, rate):
    markov, path = MarkovEstimator(model), PathView(index, name, 1e6, 0.0, 0, 0.0, 0)
    markov.pace(path, 0.0)
    markov.observe(chunk(index, 20, 0.04, now=0.02))
    assert 1 / markov.pace(path, 0.0) == pytest.approx(rate, rel=0.02)


@pytest.fixture
def trace(tmp_path):
    rates = ([8000] * 20 + [0] * 5 + [2000] * 15) * 5
    rows = "".join(f"{second};{rate};1\n" for second, rate in enumerate(rates))
    (tmp_path / "tunnel.csv").write_text(f"t;up;down\n{rows}")
    return [tmp_path / "tunnel.csv", "--time", "t", "--rate", "up", "--unit", "kbit/s"]


def test_a_trace_keeps_its_rates_its_outages_and_its_mean(trace, tmp_path):
    assert fit(*trace, "--out", tmp_path / "m.toml") == 0
    (link,) = load_scene(tmp_path / "m.toml").links
    assert link.markov.rates == pytest.approx([0, 2 * MBIT, 8 * MBIT])
    assert link.markov.stationary() == pytest.approx([5 / 40, 15 / 40, 20 / 40], abs=1e-3)


@pytest.mark.parametrize("states", [1, 2, 5])
def test_the_number_of_states_can_be_given(trace, tmp_path, states):
    assert fit(*trace, "--out", tmp_path / "m.toml", "--states", states) == 0
    assert len(load_scene(tmp_path / "m.toml").links[0].state_rates) == states


def test_a_steady_fit_is_the_mean_and_says_what_it_took(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("time_msec,sim,mbps\n0,a,4\n0,b,1\n100,a,8\n200,a,6\n")
    options = "--where", "sim=a", "--states", 1, "--out", tmp_path / "m.toml"
    assert fit(tmp_path / "a.csv", *options) == 0
    assert load_scene(tmp_path / "m.toml").links[0].rate == pytest.approx(6 * MBIT)
    assert "300 ms at a mean of 6 Mbit/s" in caplog.text


def test_a_mahimahi_trace_is_fitted(tmp_path):
    (tmp_path / "up").write_text("".join(f"{time}\n" for time in range(1, 5001)))
    assert fit(tmp_path / "up", "--out", tmp_path / "m.toml") == 0
    assert load_scene(tmp_path / "m.toml").links[0].rate == pytest.approx(1504_000, rel=0.01)


def test_only_force_replaces_a_file_and_never_the_recording(trace, tmp_path, capsys):
    out = tmp_path / "m.toml"
    out.write_text("mine")
    assert fit(*trace, "--out", out) == 2
    assert "--force" in capsys.readouterr().err
    assert out.read_text() == "mine"
    assert fit(*trace, "--out", trace[0], "--force") == 2
    assert fit(*trace, "--out", out, "--force") == 0
    assert load_scene(out).links[0].name == "tunnel"


def test_a_log_without_chunks_is_refused(tmp_path, capsys):
    ChunkLog(tmp_path / "log").close()
    assert fit(tmp_path / "log", "--out", tmp_path / "m.toml") == 2
    assert "holds no chunks" in capsys.readouterr().err
    assert not (tmp_path / "m.toml").exists()


def test_the_report_says_how_well_the_model_fits(trace, tmp_path, capsys):
    assert fit(*trace, "--out", tmp_path / "3.toml", "--json") == 0
    printed = capsys.readouterr()
    (good,) = json.loads(printed.out)["paths"]
    assert "half of the samples are within 0%" in printed.err
    assert good["states"][2] == pytest.approx({"rate": 8 * MBIT, "share": 0.5, "visit": 20}, 0.01)
    assert (good["name"], good["samples"], good["timing_noise"]) == ("tunnel", 200, None)

    assert fit(*trace, "--out", tmp_path / "1.toml", "--json", "--states", 1) == 0
    (poor,) = json.loads(capsys.readouterr().out)["paths"]
    assert poor["typical_error"] > 0.4
    assert "fit poorly" in poor["warnings"][0]


def test_the_report_and_the_model_cannot_share_standard_output(trace, capsys):
    assert fit(*trace, "--out", "-", "--json") == 2
    assert not capsys.readouterr().out


def test_a_short_log_says_that_its_packet_times_are_assumed(tmp_path, capsys):
    with ChunkLog(tmp_path / "log") as log:
        for number in range(100):
            log.record("steady", chunk(0, 10, 0.02, number / 10))
    assert fit(tmp_path / "log", "--out", "-", "--states", 1) == 0
    out, err = capsys.readouterr()
    assert 'service = "exponential"' in out and "assumed to be exponential" in err


def test_the_cure_for_an_unclear_trace_is_a_flag(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("time,up_mbps,down_mbps\n0,1,2\n1,1,2\n")
    assert run(["fit", str(tmp_path / "t.csv"), "--out", "-"]) == 2
    assert 'Set --rate "' in capsys.readouterr().err


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_trace_whose_first_rate_is_missing_is_still_a_table(tmp_path, capsys, separator):
    rows = ["time_s,rate_mbps", "0,", *(f"{second},4" for second in range(1, 9))]
    (tmp_path / "t.csv").write_text("\n".join(rows).replace(",", separator))
    assert run(["fit", str(tmp_path / "t.csv"), "--out", "-"]) == 0
    assert 'rate = "4Mbit/s"' in capsys.readouterr().out
