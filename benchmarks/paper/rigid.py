"""Figures 6 and 7: decay rates of a stream whose batches are all split alike (section IV-A)."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from anabranch import planner
from anabranch.planner import Delay, Exponential, Gamma
from benchmarks.paper.canvas import panels

_PACKETS = 30


def _decay_curve(panel: Axes, label: str, delays: Sequence[Delay], arrivals: float) -> str:
    rates = [
        planner.assess_stream(delays, (k, _PACKETS - k), arrivals).decay_rate
        for k in range(_PACKETS + 1)
    ]
    best = planner.best_stream(delays, _PACKETS, arrivals)
    even = planner.proportional(delays, _PACKETS)[0]
    (line,) = panel.plot(rates, label=label)
    panel.plot(best.allocation[0], best.decay_rate, "o", color=line.get_color())
    panel.plot(even, rates[even], "kx")
    panel.set(xlabel=f"packets on path 1, of {_PACKETS} (● best, × proportional)")
    panel.set(ylabel="effective decay rate (1/s)")
    panel.legend(fontsize="small")
    return (
        f"{label}: best k₁ = {best.allocation[0]}, {best.decay_rate:.4f}/s; "
        f"proportional k₁ = {even}, {rates[even]:.4f}/s"
    )


def figure_6(file: Path) -> list[str]:
    with panels(file) as (panel,):
        panel.set(title="Exponential, λ₂ = 40; 0.5 batches a second")
        return [
            _decay_curve(panel, f"λ₁ = {rate}", [Exponential(rate), Exponential(40)], 0.5)
            for rate in (20, 40, 80)
        ]


def figure_7(file: Path) -> list[str]:
    """The caption's "gamma with parameters 40, 2" is read as rate 40 and shape 2.

    With shape 40 and rate 2, the load would be 45. The caption may scale up both paths or one.
    """
    findings = []
    with panels(file, 2) as (left, right):
        left.set(title="Both paths gamma (2c, 40c)")
        right.set(title="Path 1 gamma (2, 40), path 2 gamma (2c, 40c)")
        for c in (1, 2, 5, 20):
            steady = Gamma(2 * c, 40 * c)
            findings.append(_decay_curve(left, f"c = {c}", [steady, steady], 0.15))
            findings.append(
                "path 2 alone, " + _decay_curve(right, f"c = {c}", [Gamma(2, 40), steady], 0.15)
            )
    return sorted(findings, key=lambda finding: finding.startswith("path 2"))
