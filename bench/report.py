"""Summarises samples as a table and as JSON. The first contender of each case is the baseline."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from statistics import median

from .figures import Figure
from .model import Results, Sample

COLUMNS = ("", "requests/s", "ratio", "requests/CPU-s", "ratio", "p50 ms", "p99 ms", "p99.9 ms")
RATES = ("requests_per_second", "requests_per_cpu_second")
LATENCIES = ("p50_ms", "p99_ms", "p999_ms")
LEGEND = (
    "Medians over the rounds, ± half the range. A ratio is the median of the ratios to Redis, round by round."
)


def figures(samples: Sequence[Sample], metric: str) -> list[float]:
    return [getattr(sample, metric) for sample in samples]


def ratio(samples: Sequence[Sample], baseline: Sequence[Sample], metric: str) -> float:
    return Figure.of_ratios(figures(samples, metric), figures(baseline, metric)).median


def with_spread(values: Sequence[float]) -> str:
    middle = median(values)
    return f"{middle:,.0f} ±{(max(values) - min(values)) / 2 / middle:3.0%}"


def table(results: Results) -> str:
    rows: list[Sequence[str]] = []
    for case, by_contender in results.items():
        baseline = next(iter(by_contender.values()))
        rows += [(), (str(case), *COLUMNS[1:])]
        for contender, samples in by_contender.items():
            row = [f"  {contender.name}{' *' if contender.shares_cores else ''}"]
            for rate in RATES:
                row += [with_spread(figures(samples, rate)), f"{ratio(samples, baseline, rate):.2f}"]
            rows.append(row + [f"{median(figures(samples, latency)):.2f}" for latency in LATENCIES])
    widths = [max(len(row[column]) for row in rows if row) for column in range(len(COLUMNS))]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) if row else ""
        for row in rows
    ]
    lines += ["", LEGEND]
    if any(contender.shares_cores for by_contender in results.values() for contender in by_contender):
        lines.append("* Shares a core with the client, so only its requests per CPU-second can be compared.")
    return "\n".join(lines)


def records(results: Results) -> list[dict[str, object]]:
    """One JSON object for each case and contender."""
    metrics = [field.name for field in fields(Sample)]
    return [
        {
            **asdict(case),
            "server": contender.name,
            "flags": contender.flags,
            "server_cores": contender.cores,
            "client_cores": contender.client_cores,
            "median": {metric: median(figures(samples, metric)) for metric in metrics},
            "ratio": {rate: ratio(samples, next(iter(by_contender.values())), rate) for rate in RATES},
            "rounds": [asdict(sample) for sample in samples],
        }
        for case, by_contender in results.items()
        for contender, samples in by_contender.items()
    ]
