"""Fuzz one parser with atheris: `python -m benchmarks.fuzz frames --seconds 600`.

It exits with 0 if nothing was found. Otherwise the input that did it is left in the corpus's
parent folder, and belongs in tests/faults/test_fuzz.py.
"""

import argparse
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["anabranch", "benchmarks"]):
    from benchmarks.fuzz.targets import TARGETS

MAX_INPUT = 20_000  # bytes: more than the longest header and the longest ticket
MAX_MEMORY = 256  # MiB for the whole process, of which Python and atheris take about 60
MAX_TIME = 10  # seconds for one input, which should take under a millisecond


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--out", type=Path, default=Path("build/fuzz"))
    arguments = parser.parse_args()
    target, corpus = TARGETS[arguments.target], arguments.out / arguments.target
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [
        f"-max_total_time={arguments.seconds}",
        f"-max_len={MAX_INPUT}",
        f"-rss_limit_mb={MAX_MEMORY}",
        f"-timeout={MAX_TIME}",
        f"-artifact_prefix={corpus}-",
        "-print_final_stats=1",
    ]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], target.check)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
