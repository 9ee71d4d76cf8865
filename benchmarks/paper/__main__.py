"""Redraws the figures of the paper, and prints what each one measures."""

import argparse
from pathlib import Path

from benchmarks.paper import intermittent, rigid, streams
from benchmarks.paper.canvas import Drawing

FIGURES: dict[int, Drawing] = {
    2: intermittent.figure_2,
    3: intermittent.figure_3,
    4: intermittent.figure_4,
    5: intermittent.figure_5,
    6: rigid.figure_6,
    7: rigid.figure_7,
    10: streams.figure_10,
    11: streams.figure_11,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the PNG files")
    parser.add_argument("--only", type=int, nargs="+", choices=FIGURES, help="these figures alone")
    options = parser.parse_args()
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")
    for number in options.only or FIGURES:
        file = options.out / f"figure-{number}.png"
        print(f"Figure {number}: {file}", *FIGURES[number](file), sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
