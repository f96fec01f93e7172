"""Draws whatever the results hold. A bar is a median with its range; a curve is the round with the median figure."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullFormatter, StrMethodFormatter

from ..drawing import draw_percentiles, log_milliseconds, save, sheet
from ..figures import Figure
from .experiment import Outcome, Role
from .report import finding
from .results import Record, Results, figures
from .rows import ROWS, Source

COLORS: dict[str, str] = {
    Role.REDIS: "#d55e00",
    Role.VALKEY: "#999999",
    Role.HOLDFAST: "#0072b2",
}
BGSAVES = {"bgsave": "strings", "bighash": "one hash", "tenfold": "ten times the strings"}


def heading(title: str, *records: Record) -> str:
    scales = sorted({record.setup["Scale"] for record in records})
    return title if scales == ["1"] else f"{title} (data scaled by {' or '.join(scales)})"


def typical(record: Record, role: str, figure: str) -> Outcome:
    outcomes = sorted((each[role] for each in record.rounds), key=lambda outcome: outcome.figures[figure])
    return outcomes[len(outcomes) // 2]


def draw_bars(panel: Axes, results: Results, groups: dict[str, Source]) -> None:
    for place, source in enumerate(groups.values()):
        entrants = results[source.experiment.name].entrants
        roles = [Role(role) for role in COLORS if role in entrants]
        width = 0.8 / len(roles)
        for index, role in enumerate(roles):
            figure = Figure.of(figures(results, Source(source.experiment, source.figure, role)))
            panel.bar(
                place - 0.4 + (index + 0.5) * width,
                figure.median,
                width,
                yerr=[[figure.median - figure.low], [figure.high - figure.median]],
                color=COLORS[role],
                label=entrants[role].name,
            )
    panel.set_xticks(range(len(groups)), list(groups))
    panel.yaxis.set_major_formatter(EngFormatter())
    panel.grid(False, axis="x")


def throughput(results: Results, directory: Path) -> None:
    rows = [row for row in ROWS if figures(results, row.ours)]
    panels = {
        (title, chosen[0].unit): {
            row.title.split(", ")[part].capitalize().replace("Aof", "AOF"): row.ours for row in chosen
        }
        for title, prefix, part in [
            ("SET and GET, pipeline 1", "cpu-p1-", 1),
            ("SET and GET, pipeline 32", "cpu-p32-", 1),
            ("SET, AOF always", "durable-", 2),
        ]
        if (chosen := [row for row in rows if row.name.startswith(prefix)])
    }
    if not panels:
        return
    records = (results[source.experiment.name] for groups in panels.values() for source in groups.values())
    figure, axes = sheet(
        heading("Throughput on one core, 50 connections", *records), 1, len(panels), 4.2, width=12.5
    )
    for panel, ((title, unit), groups) in zip(axes, panels.items(), strict=True):
        draw_bars(panel, results, groups)
        panel.set(title=title, ylabel=unit)
    bars = {
        label: bar for panel in axes for bar, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(list(bars.values()), list(bars), loc="outside lower center", ncols=3, frameon=False)
    save(figure, directory / "throughput")


def targets(results: Results, directory: Path) -> None:
    """Every ratio to Redis, turned so that right is better."""
    judged = [(row, found) for row in ROWS if row.reference == row.redis and (found := finding(results, row))]
    if not (judged := [(row, found) for row, found in judged if row.target]):
        return
    title = "Holdfast against Redis: blue meets the target (black mark), orange misses it"
    records = (results[row.ours.experiment.name] for row, _ in judged)
    figure, [panel] = sheet(heading(title, *records), 1, 1, 1.5 + 0.2 * len(judged))
    for place, (row, found) in enumerate(judged):
        assert found.ratio and row.target
        power = 1 if row.more_is_better else -1
        color = COLORS[Role.HOLDFAST if found.verdict.startswith("met") else Role.REDIS]
        panel.plot([found.ratio.low**power, found.ratio.high**power], [place, place], color=color)
        panel.plot(found.ratio.median**power, place, "o", color=color)
        panel.plot(row.target**power, place, "k|", markersize=11)
    panel.axvline(1, color="0.6", zorder=1)
    panel.set_yticks(range(len(judged)), [found.title for _, found in judged], fontsize=8)
    panel.set_ylim(len(judged) - 0.5, -0.5)
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}×"))
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set_xlabel("times better than Redis")
    save(figure, directory / "targets")


def latency(results: Results, directory: Path) -> None:
    records = {what: results[f"tail-{what}"] for what in ("snapshot", "rewrite") if f"tail-{what}" in results}
    if not records:
        return
    figure, axes = sheet(
        "Latency at a fixed rate: during a save (solid) and without one (dotted)", 1, len(records), 4.5
    )
    for panel, (what, record) in zip(axes, records.items(), strict=True):
        if panel is not axes[0]:
            panel.sharey(axes[0])
        for role, entrant in record.entrants.items():
            draw_percentiles(
                panel, typical(record, role, "saving_p999_ms").curves["saving_ms"], entrant.name, COLORS[role]
            )
            draw_percentiles(
                panel, typical(record, role, "quiet_p999_ms").curves["quiet_ms"], "", COLORS[role], ":"
            )
        panel.set_title(heading(f"{what.capitalize()}, {record.setup['Fixed rate']}", record))
    axes[0].legend(frameon=False)
    save(figure, directory / "latency")


def across_bgsave(record: Record, what: str, stem: Path) -> None:
    title = f"BGSAVE of {what} under {record.setup['Overwrites']}; a dashed line marks each end"
    figure, [waits, memory] = sheet(heading(title, record), 2, 1, 6.5)
    memory.sharex(waits)
    for role, entrant in record.entrants.items():
        outcome = typical(record, role, "pause_ms")
        for panel, name in [(waits, "probe_ms"), (memory, "memory_mib")]:
            times, values = zip(*outcome.curves[name], strict=True)
            panel.plot(times, values, color=COLORS[role], label=entrant.name, linewidth=1.2)
            panel.axvline(outcome.figures["seconds"], color=COLORS[role], linestyle="--", linewidth=0.8)
            panel.axvline(0, color="black", linewidth=0.8)
    log_milliseconds(waits, "longest wait of a probing client")
    memory.set(xlabel="seconds from BGSAVE", ylabel="resident with any child, MiB")
    memory.set_ylim(0, 1.1 * memory.dataLim.y1)
    figure.legend(*memory.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save(figure, stem)


def draw(results: Results, directory: Path) -> None:
    throughput(results, directory)
    targets(results, directory)
    latency(results, directory)
    for name, what in BGSAVES.items():
        if name in results:
            across_bgsave(results[name], what, directory / name)
