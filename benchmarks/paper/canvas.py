"""What every figure shares: its size, its resolution and its grid."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANEL = (4.8, 3.6)  # inches
_DPI = 90  # readable in the docs, and small enough to commit

#: Draws one figure into a PNG file, and returns what it measured, a line for each finding.
Drawing = Callable[[Path], list[str]]


@contextmanager
def panels(file: Path, count: int = 1) -> Iterator[list[Axes]]:
    """`count` panels side by side, saved to `file` on leaving."""
    figure = Figure(figsize=(_PANEL[0] * max(count, 1.3), _PANEL[1]), layout="constrained")
    axes = [figure.add_subplot(1, count, place + 1) for place in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    yield axes
    figure.savefig(file, dpi=_DPI, metadata={"Software": None})
