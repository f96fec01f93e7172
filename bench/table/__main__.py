"""Measures Holdfast against Redis, and against Valkey if it is given, and judges each row by its target.

Servers take turns within a round. Each starts afresh with equal settings and the same data, whose values are random
bytes. No save or rewrite starts by itself. Unless a row says otherwise a server has one core, which Redis's forked
child shares, and the load is memtier's: 50 connections, SET:GET 1:1, a million keys, 64-byte values.

CPU      All threads, user and system, and children.
Memory   Resident pages, with those that only a forked child has. A shared page counts once.
Pause    The longest wait of a client that sends one write at a time, with replies stamped by the kernel.
p99.9    From a generator of our own, which sends each request when it is due, answered or not, and times it from
         then. memtier's rate limiting would omit the requests that a pause holds back.

The output directory gets results.json after each round, and at the end table.txt, table.md, table.json and the
plots. A run replaces what results.json held for its rows and keeps the rest. Rows that come from one experiment are
measured together. The defaults take 25 to 30 minutes. The `tenfold` rows run only when named, and need 14 GB.
"""

import argparse
import math
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

from .. import options
from ..figures import as_text
from ..lab import Lab, can_plot, opened, rotated, run_main, version
from ..model import BenchError, Contender
from . import report, results, rows
from .experiment import Experiment, Role
from .results import Entrant, Record, Results


def fraction(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        "python3 -m bench.table", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = result.add_argument
    add(
        "rows",
        nargs="*",
        metavar="ROW",
        help="a name, its first words such as mix-hash, or a glob (default: all)",
    )
    add("--list", action="store_true", help="name the rows, and stop")
    add(
        "--out",
        type=Path,
        default=options.ROOT / "target/table",
        metavar="DIR",
        help="(default: target/table)",
    )
    add(
        "--resume",
        action="store_true",
        help="keep the rounds already made with this setup, and add those missing",
    )
    add("--redraw", action="store_true", help="measure nothing; make the table and plots from results.json")
    add(
        "--merge",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="take in other results.json, and redraw",
    )
    options.add_count(result, "--rounds", 3, "runs of each server in each experiment")
    options.add_count(result, "--seconds", 3, "length of a run")
    options.add_count(result, "--mix-seconds", 1, "length of a run in the many mix rows")
    add(
        "--scale",
        type=fraction,
        default=1.0,
        metavar="X",
        help="multiplies every number of keys (default: 1)",
    )
    options.add_count(result, "--rate", 2000, "requests a second in the tail rows")
    options.add_count(result, "--overwrite-rate", 50_000, "writes a second across a BGSAVE")
    options.add_count(result, "--shards", 2, "cores of a server in the rows that give it several")
    options.add_machine_flags(result)
    add("--valkey", metavar="PATH", help="(default: $HOLDFAST_VALKEY, or Valkey is left out)")
    return result


def cast(lab: Lab) -> dict[Role, Contender]:
    wide = lab.args.shards
    result = {
        Role.REDIS: lab.redis(),
        Role.REDIS_WIDE: replace(lab.redis(wide), name=f"Redis, {wide} cores"),
        Role.HOLDFAST: lab.holdfast(1),
        Role.HOLDFAST_WIDE: lab.holdfast(wide),
    }
    if name := lab.args.valkey or os.environ.get("HOLDFAST_VALKEY"):
        valkey = replace(lab.redis(), name="Valkey", program=options.find_program(name, "check the path"))
        threads = ("--io-threads", str(wide), "--io-threads-do-reads", "yes")
        result[Role.VALKEY] = valkey
        result[Role.VALKEY_WIDE] = replace(
            valkey, name=f"Valkey, {wide} threads", flags=threads, cores=lab.cores[:wide]
        )
    else:
        print("Valkey is left out: pass --valkey or set HOLDFAST_VALKEY", file=sys.stderr)
    return result


def blank_record(lab: Lab, players: dict[Role, Contender]) -> Record:
    args = lab.args
    setup = lab.facts(list(players.values())) | {
        "memtier": version(options.find_memtier(args)),
        "Scale": f"{args.scale:g}",
        "Runs": f"{args.seconds} s, or {args.mix_seconds} s for a mix",
        "Fixed rate": f"{args.rate:,} requests/s",
        "Overwrites": f"{args.overwrite_rate:,} writes/s",
    }
    return Record(setup, {role: Entrant(p.name, len(p.cores), p.shares_cores) for role, p in players.items()})


def run_experiment(
    lab: Lab, experiment: Experiment, everyone: dict[Role, Contender], known: Results, file: Path
) -> None:
    players = {role: everyone[role] for role in experiment.roles if role in everyone}
    record = blank_record(lab, players)
    if lab.args.resume and (earlier := known.get(experiment.name)):
        if earlier.setup == record.setup:
            record = earlier
        else:
            print(f"{experiment.name}: the setup has changed, so it starts again", file=sys.stderr)
    for number in range(len(record.rounds), lab.args.rounds):
        start = time.monotonic()
        outcomes = {role: experiment.run(lab, players[role]) for role in rotated(list(players), number)}
        record.rounds.append({role: outcomes[role] for role in players})
        known[experiment.name] = record
        results.save(known, file)
        print(
            f"{experiment.name} [{number + 1}/{lab.args.rounds}]: {time.monotonic() - start:.0f} s",
            file=sys.stderr,
        )


def measure(args: argparse.Namespace, chosen: list[rows.Row], known: Results, file: Path) -> list[str]:
    """Carries on past an experiment that fails, and returns the names of those."""
    options.find_memtier(args)
    failed = []
    with opened(args, args.shards) as lab:
        everyone = cast(lab)
        for experiment in dict.fromkeys(each for row in chosen for each in row.experiments):
            try:
                run_experiment(lab, experiment, everyone, known, file)
            except (BenchError, OSError) as error:
                print(f"{experiment.name} failed: {error}", file=sys.stderr)
                failed.append(experiment.name)
    return failed


def main() -> None:
    args = parser().parse_args()
    if args.list:
        listed = rows.selected(args.rows or ["*"])
        lines = [
            (row.name, row.title.format(shards=args.shards), row.unit, report.target_text(row))
            for row in listed
        ]
        print(as_text(lines, left=4))
        return
    chosen, plots, file = rows.selected(args.rows), can_plot(), args.out / "results.json"
    known = results.load(file) if file.exists() or (args.redraw and not args.merge) else {}
    args.out.mkdir(parents=True, exist_ok=True)
    for other in args.merge:
        results.merge(known, results.load(other))
        results.save(known, file)
    failed = [] if args.redraw or args.merge else measure(args, chosen, known, file)
    print(report.write(known, args.out), end="")
    if plots:
        from .plots import draw

        draw(known, args.out)
    if failed:
        raise BenchError(
            f"these failed, so their rows are absent, short of rounds or older: {', '.join(failed)}"
        )


if __name__ == "__main__":
    run_main(main)
