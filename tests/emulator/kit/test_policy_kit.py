import os
import random
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from anabranch import erasure
from anabranch.agent.policies import BUILT_IN
from anabranch.agent.policy import Policy, split
from anabranch.cli.main import run
from anabranch.emulator import check_policy
from anabranch.errors import ConfigError, PolicyError

TUTORIAL = Path(__file__).parents[3] / "docs" / "writing-a-policy.md"
ESTIMATORS = ["adaptive,estimator=markov", "adaptive,estimator=one-sample"]


@pytest.mark.parametrize("policy", [*BUILT_IN, *ESTIMATORS])
def test_our_policies_conform(policy):
    if policy == "coded" and not erasure.available():
        pytest.skip("needs pyeclib")
    check_policy(policy)


class TwoPaths(Policy):
    def allocate(self, batch, paths):
        return split(batch.packets, [1, 1])


class ByIndex(Policy):
    def allocate(self, batch, paths):
        return split(batch.packets, [paths[path.index].rate for path in paths])


class Unseeded(Policy):
    def allocate(self, batch, paths):
        return split(batch.packets, [random.random() for _ in paths])


class Hoarder(Policy):
    def allocate(self, batch, paths):
        return [0] * len(paths)


@pytest.mark.parametrize(
    ("policy", "check", "message"),
    [
        (TwoPaths, "one path", "TwoPaths returned"),
        (ByIndex, "a path that joins late", "ByIndex raised IndexError"),
        (Unseeded, "the same seed twice", "context.seed"),
        (Hoarder, "unlike paths", "Hoarder placed nothing"),
        ("adaptive,estimator=oracle", "no oracle", "works only in"),
    ],
)
def test_the_suite_names_a_common_mistake(policy, check, message):
    with pytest.raises(PolicyError, match=f"with {check}: .*{message}"):
        check_policy(policy, only=check)


@pytest.mark.parametrize("fixture", ["simulated_upload", "socket_upload"])
def test_an_upload_delivers_the_workload_and_counts_each_link(request, fixture):
    scene = {
        "workload": {"kind": "intermittent", "size": "14kB", "every": "50ms", "duration": "200ms"},
        "links": [{"name": name, "rate": "8Mbit/s", "delay": "30ms"} for name in "ab"],
    }
    upload = request.getfixturevalue(fixture)("proportional", scene)
    assert upload.received == upload.sent and len(upload.sent) == 56_000
    assert list(upload.path_bytes) == ["a", "b"] and sum(upload.path_bytes.values()) >= 56_000
    assert upload.seconds > 0.18


@pytest.mark.parametrize("fixture", ["simulated_upload", "socket_upload"])
def test_an_upload_does_not_pass_off_the_stand_in_as_the_policy(request, fixture):
    class Broken(Policy):
        def allocate(self, batch, paths):
            return None

    with pytest.raises(PolicyError, match="Broken returned None"):
        request.getfixturevalue(fixture)(Broken, data=bytes(5000))


def test_the_plugin_loads_nothing_of_weight():
    program = "import sys, anabranch.emulator.kit.pytest_plugin; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert not loaded & {"trio", "numpy", "msgspec", "anabranch.agent"}


def test_the_tutorial_runs_as_written_with_no_other_plugin(tmp_path, monkeypatch, capsys):
    page = TUTORIAL.read_text(encoding="utf-8")
    for name, code in re.findall(r"as `(\w+\.py)`:\n\n```python\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(code)
    tests, comparison = map(shlex.split, re.findall(r"```sh\n(.*)\n```", page))
    monkeypatch.chdir(tmp_path)
    done = subprocess.run(
        [sys.executable, "-m", *tests, "-p", "anabranch"],
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "18 passed" in done.stdout, done.stdout + done.stderr
    assert run([*comparison[1:], "--jobs", "1"]) == 0
    assert "prompt.py:Prompt" in capsys.readouterr().out


def test_an_unknown_check_is_refused_with_the_names_of_the_others():
    with pytest.raises(ConfigError, match=r"no check named 'typo'.*one path"):
        check_policy("auto", only="typo")


def test_a_generator_that_raises_keeps_its_traceback():
    class Lazy(Policy):
        def allocate(self, batch, paths):
            return (batch.packets // 0 for _ in paths)

    with pytest.raises(PolicyError, match="raised ZeroDivisionError in allocate") as caught:
        check_policy(Lazy, only="one path")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
