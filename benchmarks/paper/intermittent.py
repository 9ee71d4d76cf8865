"""Figures 2 to 5: one batch over idle paths (section III)."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from anabranch import planner
from anabranch.planner import Delay, Exponential, Lognormal, Weibull
from benchmarks.paper.canvas import panels


def _against_proportional(delays: Sequence[Delay], packets: int) -> tuple[planner.Comparison, str]:
    found = planner.compare(delays, packets, coding=False)
    best, even = found.split, found.proportional
    return found, (
        f"best {best.allocation} {best.mean_latency:.4f} s; "
        f"proportional {even.allocation} is {even.mean_latency / best.mean_latency - 1:.2%} slower"
    )


def _split_curve(panel: Axes, label: str, delays: Sequence[Delay], packets: int = 50) -> str:
    means = [planner.mean_latency(delays, (k, packets - k)) for k in range(packets + 1)]
    (line,) = panel.plot(means, label=label)
    found, finding = _against_proportional(delays, packets)
    panel.plot(found.split.allocation[0], found.split.mean_latency, "o", color=line.get_color())
    panel.plot(found.proportional.allocation[0], found.proportional.mean_latency, "kx")
    panel.set(xlabel=f"packets on path 1, of {packets} (● best, × proportional)")
    panel.set(ylabel="mean latency (s)")
    panel.legend(fontsize="small")
    return f"{label}: {finding}"


def figure_2(file: Path) -> list[str]:
    with panels(file, 2) as (left, right):
        left.set(title="Exponential, λ₂ = 2")
        right.set(title="Weibull (scale, shape) and lognormal (0, 0.25)")
        findings = [
            _split_curve(left, f"λ₁ = {rate}", [Exponential(rate), Exponential(2)])
            for rate in (1, 2, 5, 10, 50)
        ]
        for scale, shape in ((0.5, 1.5), (1, 1.5), (2, 1.5), (1, 0.7)):
            delays = [Weibull(scale, shape), Lognormal(0, 0.25)]
            findings.append(_split_curve(right, f"({scale}, {shape})", delays))
    return findings


def figure_3(file: Path) -> list[str]:
    delays, packets = [Exponential(rate) for rate in (2, 1.5, 1)], 100
    sizes = range(packets + 1)
    means = np.full((len(sizes), len(sizes)), np.nan)
    for k1, k2 in itertools.product(sizes, sizes):
        if k1 + k2 <= packets:
            means[k2, k1] = planner.mean_latency(delays, (k1, k2, packets - k1 - k2))
    found, finding = _against_proportional(delays, packets)
    with panels(file) as (panel,):
        levels = (25, 26, 28, 31, 35, 40, 50, 60, 80, 100)
        filled = panel.contourf(means, levels=levels, cmap="YlGnBu", norm="log")
        panel.figure.colorbar(filled, label="mean latency (s)", format="%g", ticks=levels[1:])
        panel.plot(*found.split.allocation[:2], "ro", markersize=4, label="best")
        panel.plot(*found.proportional.allocation[:2], "kx", label="proportional")
        panel.set(xlabel="packets on path 1", ylabel="packets on path 2")
        panel.set(title="Rates 2, 1.5 and 1; 100 packets")
        panel.legend()
    return [finding]


def _near_optimality(panel: Axes) -> list[str]:
    rates, sizes = (4, 2), range(1, 101)
    delays = [Exponential(rate) for rate in rates]
    best = [planner.two_path_split(rates, packets) for packets in sizes]
    even = [planner.proportional(delays, packets) for packets in sizes]
    panel.plot(sizes, [k[0] for k in best], label="best")
    panel.plot(sizes, [k[0] for k in even], "k--", linewidth=1, label="proportional")
    panel.set(xlabel="packets in all", ylabel="packets on path 1", title="λ₁ = 4, λ₂ = 2")
    panel.legend()
    means = np.array([[planner.two_path_latency(rates, k) for k in ks] for ks in (best, even)])
    excess = means[1] / means[0] - 1
    earlier = planner.two_path_bound(rates, best[-1]) / means[0, -1] - 1
    chernoff = planner.chernoff_bound(delays, best[-1]) / means[0, -1] - 1
    return [
        f"proportional is at worst {excess.max():.2%} slower, at K = {sizes[excess.argmax()]}; "
        f"from K = 20, {excess[19:].max():.2%}",
        f"at K = 100 the earlier bound is {earlier:.0%} above the mean, and (31) {chernoff:.0%}",
    ]


def figure_4(file: Path) -> list[str]:
    with panels(file, 2) as (left, right):
        findings, sizes = _near_optimality(left), range(2, 31)
        for rate in (1, 2, 5, 10):
            delays = [Exponential(1), Exponential(rate)]
            costs = [planner.synchronisation_cost(delays, packets) for packets in sizes]
            right.plot(sizes, costs, ".-", label=f"λ₂ = {rate}")
            findings.append(f"λ₂ = {rate}: χ is first negative at K = {planner.crossover(delays)}")
        right.axhline(0, color="black", linewidth=0.8)
        right.set(xlabel="packets in all", ylabel="synchronisation cost χ (s)", ylim=(-3, 1.2))
        right.set(title="λ₁ = 1; replication wins above zero")
        right.legend()
    return findings


def figure_5(file: Path) -> list[str]:
    delays, packets = [Exponential(rate) for rate in (1, 5, 10)], 6
    found = planner.compare(delays, packets)
    regrets = {
        allocation: planner.mean_latency(delays, allocation, 2) - found.best.mean_latency
        for allocation in itertools.product(range(1, packets + 1), repeat=3)
        if sum(sorted(allocation)[:2]) >= packets
    }
    with panels(file) as (panel,):
        for allocation in sorted(regrets, key=regrets.__getitem__, reverse=True):
            weight = 1 / (1 + 30 * regrets[allocation])
            panel.plot(allocation, color=str(0.9 - 0.9 * weight), linewidth=0.3 + 3 * weight)
        best = found.best.allocation
        panel.plot(best, "o-", color="crimson", linewidth=4, label=f"no regret: {best}")
        panel.set_xticks(range(3), [f"path {i + 1}, λ = {d.rate}" for i, d in enumerate(delays)])
        panel.set(ylabel="packets", title="(3, 2) allocations of 6 packets; darker is less regret")
        panel.legend(loc="lower right")
    return [
        f"{plan.strategy} {plan.allocation}: {plan.mean_latency:.10f} s, {plan.overhead:.0%} extra"
        for plan in (found.best, found.split, found.replicate, planner.best_coded(delays, 6, 3))
    ]
