"""What the plots share. Importing it needs matplotlib, which nothing else in the benchmarks does."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter


def sheet(title: str, rows: int, columns: int, height: float, width: float = 11) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(rows * columns)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_axisbelow(True)
        panel.grid(color="0.9")
    return figure, panels


def log_milliseconds(panel: Axes, label: str) -> None:
    panel.set_yscale("log")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.yaxis.set_minor_formatter(NullFormatter())
    panel.set_ylabel(f"{label}, ms")


def draw_percentiles(
    panel: Axes, curve: Sequence[tuple[float, float]], label: str, color: str, style: str = "-"
) -> None:
    """Each further nine takes the same width."""
    nines = [-math.log10(1 - percent / 100) for percent, _ in curve]
    panel.plot(nines, [ms for _, ms in curve], style, label=label, color=color)
    ticks = [math.log10(2), *range(1, int(panel.dataLim.x1) + 1)]
    panel.set_xticks(ticks, [f"{100 - 100 / 10**tick:.7g}" for tick in ticks])
    panel.set_xlabel("percentile")
    log_milliseconds(panel, "latency")


def save(figure: Figure, stem: Path) -> None:
    figure.savefig(stem.with_suffix(".png"), dpi=110)
    # Small, and the same bytes for the same figures.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "holdfast"}):
        figure.savefig(stem.with_suffix(".svg"), metadata={"Date": None})
