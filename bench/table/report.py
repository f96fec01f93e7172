"""Judges each row against its target, and writes the table as text, Markdown and JSON."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..figures import Figure, as_markdown, as_text
from .experiment import Role
from .results import Results, figures
from .rows import ROWS, Row

HEAD = (
    "Row",
    "Work",
    "Unit",
    "Holdfast",
    "Redis",
    "Ratio",
    "Target",
    "Verdict",
    "Valkey",
    "To Valkey",
    "Standing",
)
LEGEND = (
    "Figures are medians over the rounds, ± half the range. Ratios are taken round by round: median (least–most).",
    'A ratio is to Redis, or where the target says "own", to Holdfast\'s other figure.',
    "? Within the noise: the rounds fall on both sides, or the measured noise is over half of Holdfast's figure.",
    "* The server shares a core with the client, which upsets rates and times more than CPU per request.",
    "† Valkey with I/O threads, where that is the better Valkey.",
)


@dataclass(frozen=True)
class Finding:
    name: str
    title: str
    unit: str
    rounds: int
    shares_cores: bool
    holdfast: Figure
    redis: Figure
    ratio: Figure | None
    target: str
    verdict: str
    valkey: Figure | None
    valkey_has_threads: bool
    ratio_to_valkey: Figure | None
    standing: str


def judge(row: Row, figure: Figure, bound: float, good: str, bad: str) -> str:
    median, low, high = (
        value >= bound if row.more_is_better else value <= bound
        for value in (figure.median, figure.low, figure.high)
    )
    return (good if median else bad) + ("" if low == high else "?")


def target_text(row: Row) -> str:
    if row.target is None:
        return ""
    suffix = row.unit if not row.reference else "×" if row.reference == row.redis else "× own"
    return f"{'≥' if row.more_is_better else '≤'} {row.target:.3g}{suffix}"


def best_valkey(results: Results, row: Row) -> tuple[Role, list[float]]:
    """Valkey may use as many cores as Holdfast does."""
    roles = [Role.VALKEY, Role.VALKEY_WIDE] if row.ours.role == Role.HOLDFAST_WIDE else [Role.VALKEY]
    found = [(role, values) for role in roles if (values := figures(results, replace(row.ours, role=role)))]
    best = max if row.more_is_better else min
    return best(found, key=lambda pair: Figure.of(pair[1]).median) if found else (Role.VALKEY, [])


def finding(results: Results, row: Row) -> Finding | None:
    ours = figures(results, row.ours)
    reference = figures(results, row.reference) if row.reference else []
    if not ours or (row.reference and not reference):
        return None
    entrant = results[row.ours.experiment.name].entrants[row.ours.role]
    ratio = Figure.of_ratios(ours, reference) if reference else None
    valkey_role, valkey = best_valkey(results, row)
    to_valkey = Figure.of_ratios(ours, valkey) if valkey else None
    verdict = judge(row, ratio or Figure.of(ours), row.target, "met", "missed") if row.target else ""
    if row.noise and 2 * Figure.of(figures(results, row.noise)).median > Figure.of(ours).median:
        verdict = verdict.rstrip("?") + "?"
    return Finding(
        name=row.name,
        title=row.title.format(shards=entrant.cores),
        unit=row.unit,
        rounds=len(ours),
        shares_cores=entrant.shares_cores,
        holdfast=Figure.of(ours),
        redis=Figure.of(figures(results, row.redis)),
        ratio=ratio,
        target=target_text(row),
        verdict=verdict,
        valkey=Figure.of(valkey) if valkey else None,
        valkey_has_threads=valkey_role == Role.VALKEY_WIDE,
        ratio_to_valkey=to_valkey,
        standing=judge(row, to_valkey, 1, "ahead", "behind") if to_valkey and row.target else "",
    )


def findings(results: Results) -> list[Finding]:
    return [found for row in ROWS if (found := finding(results, row))]


def cells(found: Finding) -> list[str]:
    return [
        found.name,
        found.title + " *" * found.shares_cores,
        found.unit,
        str(found.holdfast),
        str(found.redis),
        found.ratio.as_ratio() if found.ratio else "",
        found.target,
        found.verdict,
        f"{found.valkey}{' †' * found.valkey_has_threads}" if found.valkey else "",
        found.ratio_to_valkey.as_ratio() if found.ratio_to_valkey else "",
        found.standing,
    ]


def setups(results: Results) -> list[str]:
    """Where experiments differ in a fact, as after a merge, each version of it names its experiments."""
    facts: dict[str, dict[str, list[str]]] = {}
    for experiment, record in results.items():
        for name, fact in (record.setup | {"Rounds": str(len(record.rounds))}).items():
            facts.setdefault(name, {}).setdefault(fact, []).append(experiment)
    return [
        f"{name}: {fact}" + (f" (for {', '.join(users)})" if len(versions) > 1 else "")
        for name, versions in facts.items()
        for fact, users in versions.items()
    ]


def write(results: Results, directory: Path) -> str:
    """Returns the text."""
    found = findings(results)
    width = len(HEAD) if any(each.valkey for each in found) else HEAD.index("Valkey")
    table = [line[:width] for line in (list(HEAD), *map(cells, found))]
    tally = Counter(each.verdict.rstrip("?") for each in found)
    absent = [row.name for row in ROWS if row.target and not finding(results, row)]
    summary = f"Targets: {tally['met']} met, {tally['missed']} missed, {len(absent)} not measured."
    facts = setups(results)

    text = "\n".join([*facts, "", as_text(table, left=3), "", summary, *LEGEND, ""])
    notes = [f"- {line}".replace("*", r"\*") for line in (*LEGEND, *facts)]
    document = {"setup": facts, "rows": [asdict(each) for each in found], "not_measured": absent}
    (directory / "table.txt").write_text(text)
    (directory / "table.md").write_text("\n".join([as_markdown(table), "", summary, "", *notes, ""]))
    (directory / "table.json").write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n")
    return text
