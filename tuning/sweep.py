"""Measures Holdfast's latency at each value of one setting, under a load at a fixed rate.

    python3 -m tuning.sweep appendfsync no everysec always --set appendonly=yes
    python3 -m tuning.sweep cross-shard-routing auto post borrow --shards 2 --batch 16 --rate 100000

The load is random SETs and GETs of 64-byte values. It is free of coordinated omission: each request is sent when it
is due, whether or not earlier ones have been answered, and is timed from then. The client's own lateness is part of
that time and is reported too; if it nears the latency, lower --rate or raise --batch. On a core of its own the client
polls, which keeps time best; under a CPU quota that can stall the whole machine, so give --client-sleeps there.

Each run has a fresh server, and the values take turns within a round. No save or rewrite starts unless asked for.
The output directory gets sweep.json, plots, and for each value two HdrHistogram files: .hgrm, the percentiles of all
rounds in milliseconds, and .hlog, a histogram in nanoseconds for each round.
"""

import argparse
import json
import re
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from bench import hdr, options
from bench.datasets import memtier_names, strings
from bench.figures import Figure, as_text, percentile, percentile_curve
from bench.lab import Lab, can_plot, expect_keys, opened, rotated, run_main
from bench.model import BenchError, Contender
from bench.openloop import Load, Script, Window, drive
from bench.saving import save_for, stay_quiet
from bench.server import running

WARM_UP_SECONDS = 1.0
PERCENTILES = {"p50 ms": 50, "p99 ms": 99, "p99.9 ms": 99.9, "max ms": 100}
CPU = "CPU µs/request"


@dataclass(frozen=True)
class Run:
    ordered_ms: list[float]
    figures: dict[str, float]


def percentage(text: str) -> int:
    if not text.isdecimal() or int(text) > 100:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 100")
    return int(text)


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        "python3 -m tuning.sweep", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = result.add_argument
    add("setting", metavar="SETTING")
    add("values", nargs="+", metavar="VALUE")
    options.add_count(result, "--rate", 10_000, "requests a second")
    options.add_count(result, "--batch", 1, "requests pipelined together and timed as one")
    options.add_count(result, "--connections", 50, "clients")
    add("--writes", type=percentage, default=50, metavar="PERCENT", help="SETs among requests (default: 50)")
    options.add_count(result, "--keys", 1_000_000, "size of the keyspace")
    options.add_count(result, "--seconds", 5, "length of a run")
    options.add_count(result, "--rounds", 3, "runs of each value")
    options.add_count(result, "--shards", 1, "of the server, unless that is the setting")
    add("--during", choices=["BGSAVE", "BGREWRITEAOF"], help="measure only while this runs, again and again")
    add("--client-sleeps", action="store_true", help="wait between requests without polling")
    add("--out", type=Path, metavar="DIR", help="(default: target/sweep/SETTING)")
    options.add_machine_flags(result)
    return result


def shard_count(args: argparse.Namespace, value: str) -> int:
    try:
        return options.positive(value) if args.setting == "shards" else int(args.shards)
    except argparse.ArgumentTypeError as error:
        raise BenchError(f"shards: {error}") from error


def contender(lab: Lab, value: str) -> Contender:
    return replace(lab.holdfast(shard_count(lab.args, value)), name=f"{lab.args.setting} {value}")


def settings(lab: Lab, value: str) -> dict[str, str]:
    return lab.settings | {lab.args.setting: value}


def has_log(lab: Lab, value: str) -> bool:
    """Asks a server, since an included file may decide it."""
    with running(contender(lab, value), settings(lab, value), lab.directory) as server:
        return server.info("persistence")["aof_enabled"] == "1"


def measure(lab: Lab, value: str, logs: bool) -> Run:
    args, player, data = lab.args, contender(lab, value), strings(memtier_names(lab.args.keys))
    spins = not (args.client_sleeps or player.shares_cores)
    load = Load(data, args.rate, args.writes / 100, args.batch, args.connections, spins)
    windows: list[Window] = []

    def script() -> Script:
        yield WARM_UP_SECONDS
        yield from (
            save_for(args.seconds, args.during, windows) if args.during else stay_quiet(args.seconds, windows)
        )

    # A server whose log is on would not read the dump, so the log is turned on once it has.
    at_start = settings(lab, value) | {"appendonly": "no"}
    with running(player, at_start, lab.directory, lab.dump(data)) as server:
        expect_keys(server, data)
        server.call(f"CONFIG SET appendonly {'yes' if logs else 'no'}")
        server.wait_for_saves()
        cpu_before = server.cpu_seconds()
        trace = drive(server, load, script())
        cpu_seconds = server.cpu_seconds() - cpu_before
    ordered = trace.latency.sorted_ms(windows)
    figures = {name: percentile(ordered, percent) for name, percent in PERCENTILES.items()}
    figures[CPU] = 1e6 * cpu_seconds / (len(trace.latency.starts) * args.batch)
    figures["client late p99.9 ms"] = percentile(trace.lateness.sorted_ms(windows), 99.9)
    if args.during:
        figures["save s"] = sum(end - start for start, end in windows) / len(windows)
    return Run(ordered, figures)


def main() -> None:
    args = parser().parse_args()
    values, plots = list(dict.fromkeys(args.values)), can_plot()
    out = args.out or options.ROOT / "target/sweep" / args.setting
    runs: dict[str, list[Run]] = {value: [] for value in values}
    with opened(args, max(shard_count(args, value) for value in values)) as lab:
        # A value that the server refuses ends the sweep here, before it has taken any time.
        logs = {value: has_log(lab, value) for value in values}
        out.mkdir(parents=True, exist_ok=True)
        facts = lab.facts([contender(lab, value) for value in values])
        for number in range(args.rounds):
            for value in rotated(values, number):
                print(f"[{number + 1}/{args.rounds}] {args.setting} {value}", file=sys.stderr)
                runs[value].append(measure(lab, value, logs[value]))

    load = f"{args.rate:,} requests/s in batches of {args.batch}, {args.writes}% writes"
    load += f", during {args.during}" if args.during else ""
    load += ", from a client that sleeps" if args.client_sleeps else ""
    facts["Load"] = (
        f"{load}; {args.connections} connections, {args.keys:,} keys; {args.rounds} x {args.seconds} s"
    )
    names = list(runs[values[0]][0].figures)
    summary = {
        value: {name: Figure.of([run.figures[name] for run in runs[value]]) for name in names}
        for value in values
    }
    curves = {}
    for place, value in enumerate(values, 1):
        stem = f"{place}-{re.sub(r'[^A-Za-z0-9.-]', '_', value)}"
        pooled = sorted(ms for run in runs[value] for ms in run.ordered_ms)
        hdr.write_distribution(out / f"{stem}.hgrm", pooled)
        hdr.write_log(out / f"{stem}.hlog", [run.ordered_ms for run in runs[value]], args.seconds)
        curves[value] = percentile_curve(pooled)
    results = {
        value: {
            "summary": {name: asdict(figure) for name, figure in summary[value].items()},
            "rounds": [run.figures for run in runs[value]],
        }
        for value in values
    }
    document = {"setting": args.setting, "environment": facts, "values": results}
    (out / "sweep.json").write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n")
    table = [[args.setting, *names], *([value, *map(str, summary[value].values())] for value in values)]
    print(*(f"{name}: {fact}" for name, fact in facts.items()), "", as_text(table), "", sep="\n")
    print(f"Medians over the rounds, ± half the range. The files are in {out}.")
    if plots:
        from .plot import draw

        draw(args.setting, load, curves, {value: summary[value][CPU] for value in values}, out / "sweep")


if __name__ == "__main__":
    run_main(main)
