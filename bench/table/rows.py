"""The rows of the table, each with its target."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from ..datasets import big_hash, strings
from ..model import BenchError
from . import memory, mixes, restart, snapshots
from .experiment import BOTH_WIDTHS, Experiment, Role
from .throughput import set_and_get

NOISE = {"pause_ms": "quiet_pause_ms", "saving_p999_ms": "client_late_p999_ms"}


@dataclass(frozen=True)
class Source:
    """Where a figure comes from."""

    experiment: Experiment
    figure: str
    role: Role


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    unit: str
    ours: Source
    # The target bounds our figure over this one; with none, it bounds our figure itself.
    reference: Source | None
    # A row without a target helps to judge the others.
    target: float | None
    more_is_better: bool = False
    on_request: bool = False

    @property
    def noise(self) -> Source | None:
        """The part of our figure that the machine or the client may account for."""
        figure = NOISE.get(self.ours.figure)
        return replace(self.ours, figure=figure) if figure else None

    @property
    def redis(self) -> Source:
        return replace(self.ours, role=self.ours.experiment.roles[0])

    @property
    def experiments(self) -> list[Experiment]:
        return [source.experiment for source in (self.reference, self.ours) if source]


def against_redis(
    name: str,
    title: str,
    unit: str,
    experiment: Experiment,
    figure: str,
    target: float | None,
    role: Role = Role.HOLDFAST,
) -> Row:
    ours, redis = Source(experiment, figure, role), Source(experiment, figure, experiment.roles[0])
    return Row(name, title, unit, ours, redis, target, more_is_better=figure.startswith("requests_per"))


WIDTHS = {Role.HOLDFAST: ("", "1 shard"), Role.HOLDFAST_WIDE: ("-sharded", "{shards} shards")}


def throughput_rows() -> Iterator[Row]:
    logs = {
        "off": set_and_get("aof-off", (1, 32), roles=BOTH_WIDTHS),
        "everysec": set_and_get("aof-everysec", (1, 32), "everysec"),
        "always": set_and_get("aof-always", (32,), "always"),
    }
    for depth, aof, target in [(1, "off", 1.25), (1, "everysec", 1.1), *((32, aof, 2.5) for aof in logs)]:
        title, figure = f"Pipeline {depth}, AOF {aof}", f"requests_per_cpu_second@{depth}"
        yield against_redis(f"cpu-p{depth}-{aof}", title, "requests/CPU-s", logs[aof], figure, target)
    durable = set_and_get("durable", (1, 32), "always", ratio="1:0")
    for depth, target in [(1, 1.3), (32, 2)]:
        title, figure = f"SET only, AOF always, pipeline {depth}", f"requests_per_second@{depth}"
        yield against_redis(f"durable-p{depth}", title, "requests/s", durable, figure, target)
    single = set_and_get("single", (1, 32), connections=1, roles=BOTH_WIDTHS)
    for depth in (1, 32):
        for role, (suffix, width) in WIDTHS.items():
            title, figure = f"One connection, pipeline {depth}, {width}", f"requests_per_second@{depth}"
            yield against_redis(f"single-p{depth}{suffix}", title, "requests/s", single, figure, 0.9, role)
    one = Source(logs["off"], "cpu_us@32", Role.HOLDFAST)
    title = "Pipeline 32, {shards} shards against one"
    yield Row("shards", title, "CPU µs/request", replace(one, role=Role.HOLDFAST_WIDE), one, 1.25)


def mix_rows() -> Iterator[Row]:
    for mix in mixes.MIXES:
        experiment = mixes.experiment(mix)
        for depth in mix.depths:
            for role, (suffix, width) in WIDTHS.items():
                name, title = f"mix-{mix.name}-p{depth}{suffix}", f"{mix.title}, pipeline {depth}, {width}"
                yield against_redis(name, title, "CPU µs/request", experiment, f"cpu_us@{depth}", 1, role)


def memory_rows() -> Iterator[Row]:
    for title, experiment in memory.FOOTPRINTS.items():
        target = 0.7 if experiment.name == "memory-strings" else 1
        yield against_redis(
            experiment.name, f"Resident, {title}", "bytes/key", experiment, "bytes_per_key", target
        )


def bgsave_rows() -> Iterator[Row]:
    keys = snapshots.bgsave("bgsave", 4_000_000, strings)
    yield against_redis("bgsave-pause", "BGSAVE: longest pause", "ms", keys, "pause_ms", 0.1)
    yield against_redis(
        "bgsave-noise", "The same in the second before it", "ms", keys, "quiet_pause_ms", None
    )
    yield Row(
        "bgsave-memory",
        "BGSAVE: growth of resident memory",
        "%",
        Source(keys, "extra_percent", Role.HOLDFAST),
        None,
        5,
    )
    yield against_redis("bgsave-time", "BGSAVE: time to finish", "s", keys, "seconds", 0.5)
    for experiment, what, on_request in [
        (snapshots.bgsave("bighash", 5_000_000, big_hash), "one hash of 5 million", False),
        (snapshots.bgsave("tenfold", 40_000_000, strings), "ten times the keys", True),
    ]:
        for name, title, unit, figure in [
            ("pause", "longest pause", "ms", "pause_ms"),
            ("memory", "extra memory", "MiB", "extra_mib"),
        ]:
            ours, usual = Source(experiment, figure, Role.HOLDFAST), Source(keys, figure, Role.HOLDFAST)
            yield Row(
                f"{experiment.name}-{name}",
                f"BGSAVE of {what}: {title}",
                unit,
                ours,
                usual,
                1,
                on_request=on_request,
            )


def tail_rows() -> Iterator[Row]:
    for what, command in [("snapshot", "BGSAVE"), ("rewrite", "BGREWRITEAOF")]:
        name = f"tail-{what}"
        experiment = snapshots.tail_latency(name, command)
        saving = Source(experiment, "saving_p999_ms", Role.HOLDFAST)
        yield Row(
            name,
            f"p99.9 during a {what}, against none",
            "ms",
            saving,
            replace(saving, figure="quiet_p999_ms"),
            2,
        )
        title = "The client's own lateness in that, p99.9"
        yield against_redis(f"{name}-noise", title, "ms", experiment, "client_late_p999_ms", None)


def restart_rows() -> Iterator[Row]:
    for what, experiment in [("an RDB", restart.FROM_RDB), ("a base and a log", restart.FROM_LOG)]:
        title = f"Restart from {what}, {{shards}} cores"
        yield against_redis(experiment.name, title, "s", experiment, "seconds", 1 / 3, Role.HOLDFAST_WIDE)


ROWS = [*throughput_rows(), *mix_rows(), *memory_rows(), *bgsave_rows(), *tail_rows(), *restart_rows()]


def selected(patterns: list[str]) -> list[Row]:
    """A pattern is a name, a name's first words, or a glob."""

    def matches(row: Row, pattern: str) -> bool:
        return fnmatchcase(row.name, pattern) or row.name.startswith(f"{pattern}-")

    for pattern in patterns:
        if not any(matches(row, pattern) for row in ROWS):
            raise BenchError(f"no row is named {pattern}: see --list")
    if not patterns:
        return [row for row in ROWS if not row.on_request]
    return [row for row in ROWS if any(matches(row, pattern) for pattern in patterns)]
