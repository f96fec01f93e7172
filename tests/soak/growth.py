"""Measures what a server holds, and judges whether that grows.

Under load, eviction would hide a leak by making room for it. So most figures are taken at rest, with the cache
emptied and the log rewritten, when the data is the same size every time.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

from tests.server import Server

KIB = 1 << 10
MIB = 1 << 20
# By how much each figure may rise without counting as growth. The link to the replica keeps its buffers,
# and peaks depend on when a rewrite falls.
SLACK = {
    "memory": 512 * KIB,
    "resident": 8 * MIB,
    "descriptors": 0,
    "disk": 64 * KIB,
    "peak resident": 16 * MIB,
    "peak disk": 24 * MIB,
}

Sample = dict[str, int]


def resident_bytes(server: Server) -> int:
    pages = Path(f"/proc/{server.process.pid}/statm").read_text().split()[1]
    return int(pages) * os.sysconf("SC_PAGE_SIZE")


def disk_bytes(server: Server) -> int:
    total = 0
    for path in server.directory.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


def raise_peaks(server: Server, sample: Sample) -> None:
    for name, value in (("peak resident", resident_bytes(server)), ("peak disk", disk_bytes(server))):
        sample[name] = max(sample.get(name, 0), value)


def at_rest(server: Server) -> Sample:
    server.call("MEMORY PURGE")
    return {
        "memory": server.call("INFO")["used_memory"],
        "resident": resident_bytes(server),
        "descriptors": len(list(Path(f"/proc/{server.process.pid}/fd").iterdir())),
        "disk": disk_bytes(server),
    }


def grown(early: Sequence[Sample], late: Sequence[Sample]) -> Iterator[tuple[str, str]]:
    for name, slack in SLACK.items():
        before, after = (median(sample[name] for sample in samples) for samples in (early, late))
        if after > before + slack:
            yield name, f"from {before:.0f} to {after:.0f}"


def describe(sample: Sample) -> str:
    return ", ".join(
        f"{name} {sample[name]}" if name == "descriptors" else f"{name} {sample[name] / MIB:.2f}"
        for name in SLACK
    )
