"""Mixed load on a primary and a replica, with eviction, rewrites and kills. Sizes are printed in MiB."""

import argparse
import itertools
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.server import HOST, Server

from . import growth
from .run import COUNTERS, Soak

SETTINGS = {
    "maxmemory": "24mb",
    "maxmemory-policy": "volatile-lru",
    "auto-aof-rewrite-min-size": "16mb",
    "repl-backlog-size": "2mb",
    "enable-debug-command": "local",
}
# The parts of the run that have kills. A restart would hide a leak, so the rest has none.
STORMS = ((0, 0.17), (0.6, 0.77))
PLANTED = {"lost write", "replica", "memory", "descriptors", "disk"}

Stretch = list[dict[str, growth.Sample]]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--rounds", type=int, default=30, help="how often to pause and check; at least 10")
    parser.add_argument("--rate", type=int, default=3500, help="commands a second")
    parser.add_argument("--seed", type=int, default=random.getrandbits(32), help="fixes choices, not timing")
    parser.add_argument("--plant-faults", action="store_true", help="pass only if each kind of check fails")
    options = parser.parse_args()
    if options.rounds < 10:
        parser.error("growth cannot be judged from fewer than 10 rounds")
    return options


def run_rounds(soak: Soak, options: argparse.Namespace) -> list[Stretch]:
    """Returns the samples of each stretch without a kill."""

    def has_kills(number: int) -> bool:
        return any(start <= number / options.rounds < end for start, end in STORMS)

    start = time.monotonic()
    seconds = options.minutes * 60 / options.rounds
    stretches = []
    for kills, numbers in itertools.groupby(range(options.rounds), has_kills):
        stretch = []
        for number in numbers:
            if options.plant_faults:
                soak.plant_faults()
            remaining = start + (number + 1) * seconds - time.monotonic()
            stretch.append(soak.run_round(max(remaining, seconds / 2), kills))
            for name, sample in stretch[-1].items():
                elapsed = time.monotonic() - start
                print(f"{elapsed:5.0f} s {'kills' if kills else 'calm '} {name}: {growth.describe(sample)}")
        if not kills:
            stretches.append(stretch)
    return stretches


def judge_growth(soak: Soak, stretches: list[Stretch]) -> None:
    """Compares the start of each stretch with its end, and the first stretch with the last."""
    spans = {f"in stretch {number}": (stretch, stretch) for number, stretch in enumerate(stretches, 1)}
    spans["over the run"] = (stretches[0], stretches[-1])
    for (span, (first, last)), server in itertools.product(spans.items(), soak.servers):
        early = [samples[server.name] for samples in first[: max(1, len(first) // 3)]]
        late = [samples[server.name] for samples in last[-max(1, len(last) // 3) :]]
        for figure, detail in growth.grown(early, late):
            soak.fail(figure, f"the {server.name}'s grew {detail} {span}")


def main() -> int:
    options = parse_options()
    directory = Path(tempfile.mkdtemp(prefix="holdfast-soak-"))
    print(f"Seed {options.seed}. Files are in {directory}, and stay if the run fails.")
    # Without its log, the primary does lose writes.
    planted = {"appendonly": "no"} if options.plant_faults else {}
    with (
        Server(directory / "primary", SETTINGS | planted) as primary,
        Server(directory / "replica", SETTINGS | {"replicaof": f"{HOST} {primary.port}"}) as replica,
    ):
        soak = Soak(primary, replica, options.seed, options.rate)
        judge_growth(soak, run_rounds(soak, options))
        soak.collect_counters()
    soak.totals["acknowledged ledger writes"] = sum(ledger.acknowledged for ledger in soak.ledgers)
    soak.totals["interrupted pipelines"] = sum(ledger.interrupted for ledger in soak.ledgers)
    print(*(f"{count:>10} {name}" for name, count in sorted(soak.totals.items())), sep="\n")
    for name in (*COUNTERS, "kills of the primary", "kills of the replica"):
        if not soak.totals[name]:
            soak.fail("coverage", f"the run had no {name}; make it longer")
    problems = PLANTED - soak.failed if options.plant_faults else soak.failed
    if problems:
        print("Not noticed:" if options.plant_faults else "Failed:", ", ".join(sorted(problems)))
        return 1
    shutil.rmtree(directory)
    print("Every planted fault was noticed." if options.plant_faults else "Passed.")
    return 0


sys.exit(main())
