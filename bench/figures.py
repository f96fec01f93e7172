"""Medians, spreads and percentiles, and tables of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Self

Table = Sequence[Sequence[str]]


def percentile(ordered: Sequence[float], percent: float) -> float:
    """The least value that `percent` of the sorted values do not exceed."""
    return ordered[max(0, math.ceil(round(len(ordered) * percent / 100, 6)) - 1)]


def percentile_curve(ordered: Sequence[float]) -> list[tuple[float, float]]:
    """Ten points for each further nine, as far as there are values to tell them apart."""
    percents = (100 - 100 / 10 ** (step / 10) for step in range(1, int(10 * math.log10(len(ordered))) + 1))
    return [(percent, percentile(ordered, percent)) for percent in percents]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Figure:
    """One measure over the rounds."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        return cls(median(values), min(values), max(values))

    @classmethod
    def of_ratios(cls, ours: Sequence[float], theirs: Sequence[float]) -> Self:
        """Pairs the runs of each round, so that drift in the machine's speed cancels."""
        return cls.of([a / b for a, b in zip(ours, theirs, strict=False)])

    def __str__(self) -> str:
        if self.low == self.high:
            return number(self.median)
        return f"{number(self.median)} ±{(self.high - self.low) / 2 / (self.median or 1):.0%}"

    def as_ratio(self) -> str:
        spread = f" ({self.low:.2f}–{self.high:.2f})" if self.low != self.high else ""
        return f"{self.median:.2f}×{spread}"


def as_text(table: Table, left: int = 1) -> str:
    """The first `left` columns are aligned to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = (
        [*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])] for row in table
    )
    return "\n".join("  ".join(row).rstrip() for row in rows)


def as_markdown(table: Table) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in table)
    return "\n".join([head, "|---" * len(table[0]) + "|", *body])
