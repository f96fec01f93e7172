"""Draws a sweep: what each value does to latency, and what it costs."""

from pathlib import Path

from bench.drawing import draw_percentiles, save, sheet
from bench.figures import Figure


def draw(
    setting: str, load: str, curves: dict[str, list[tuple[float, float]]], cpu: dict[str, Figure], stem: Path
) -> None:
    figure, [latency, cost] = sheet(f"{setting} at {load}", 1, 2, 4.5)
    for place, (value, curve) in enumerate(curves.items()):
        used = cpu[value]
        draw_percentiles(latency, curve, value or '""', f"C{place}")
        cost.bar(
            place, used.median, color=f"C{place}", yerr=[[used.median - used.low], [used.high - used.median]]
        )
    latency.legend(frameon=False)
    cost.set_xticks(range(len(curves)), list(curves))
    cost.set_ylabel("server CPU, µs per request")
    cost.grid(False, axis="x")
    save(figure, stem)
