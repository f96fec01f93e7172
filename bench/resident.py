"""The memory that a server and its forked children hold between them."""

import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Event

from .server import Server

# The least growth that is reported, so that a ratio never divides by zero.
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")
SAMPLE_GAP_SECONDS = 0.02


def sum_of(path: str, names: str) -> int:
    return sum(
        int(size) << 10
        for size in re.findall(rf"^(?:{names}):\s*(\d+) kB", Path(path).read_text(), re.MULTILINE)
    )


def own_bytes(server: Server) -> int:
    return sum_of(f"/proc/{server.process.pid}/status", "VmRSS")


def total_bytes(server: Server) -> int:
    """The server's resident pages, and those that a child alone has, so that a shared page counts once.

    Summing PSS would give the same, but reading it locks the server's address space for milliseconds, and so
    would cause the pauses that are measured beside it.
    """
    total = own_bytes(server)
    for child in server.children():
        try:
            total += sum_of(f"/proc/{child}/smaps_rollup", "Private_Dirty")
        except (FileNotFoundError, ProcessLookupError):
            continue  # It has just exited.
    return total


def forget_peak(server: Server) -> None:
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")


def own_peak_bytes(server: Server) -> int:
    """Since the start or `forget_peak`. The kernel keeps it, so it holds a spike that samples would miss."""
    return sum_of(f"/proc/{server.process.pid}/status", "VmHWM")


@contextmanager
def sampled(server: Server) -> Iterator[list[tuple[float, int]]]:
    """Fills a list with the time and `total_bytes`, using at most a fifth of a core."""
    samples, stop = [(time.monotonic(), total_bytes(server))], Event()

    def sample() -> None:
        cost = 0.0
        while not stop.wait(max(SAMPLE_GAP_SECONDS, 4 * cost)):
            before = time.thread_time()
            size = total_bytes(server)
            samples.append((time.monotonic(), size))
            cost = time.thread_time() - before

    with ThreadPoolExecutor(1) as pool:
        sampling = pool.submit(sample)
        try:
            yield samples
        finally:
            stop.set()
        sampling.result()
