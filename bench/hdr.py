"""Writes latencies in HdrHistogram's two formats: a percentile distribution (.hgrm) and an interval log (.hlog)."""

import base64
import math
import statistics
import struct
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .figures import percentile_curve

DIGITS = 3
# The least power of two that resolves so many digits.
SUB_BUCKET_BITS = 11
HIGHEST_NANOSECONDS = 3600 * 10**9
V2_COOKIE, V2_COMPRESSED_COOKIE = 0x1C849313, 0x1C849314


def bucket(value: int) -> int:
    shift = max(0, value.bit_length() - SUB_BUCKET_BITS)
    return (shift << (SUB_BUCKET_BITS - 1)) + (value >> shift)


def zigzag(value: int) -> bytes:
    rest, result = value << 1 ^ value >> 63, bytearray()
    while rest > 0x7F:
        result.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*result, rest])


def encode(milliseconds: Sequence[float]) -> str:
    """Counts run in order of bucket, and a negative one skips that many empty buckets."""
    counts, position = bytearray(), 0
    for index, count in sorted(Counter(bucket(round(ms * 1e6)) for ms in milliseconds).items()):
        if index > position:
            counts += zigzag(position - index)
        counts += zigzag(count)
        position = index + 1
    header = struct.pack(">IIIIQQd", V2_COOKIE, len(counts), 0, DIGITS, 1, HIGHEST_NANOSECONDS, 1.0)
    packed = zlib.compress(header + counts)
    return base64.b64encode(struct.pack(">II", V2_COMPRESSED_COOKIE, len(packed)) + packed).decode()


def write_log(path: Path, intervals: Sequence[Sequence[float]], seconds_each: float) -> None:
    """Takes milliseconds, and records nanoseconds, as HdrHistogram's tools expect."""
    lines = [
        "#[Histogram log format version 1.3]",
        '"StartTimestamp","Interval_Length","Interval_Max","Interval_Compressed_Histogram"',
    ]
    for number, values in enumerate(intervals):
        lines.append(f"{number * seconds_each:.3f},{seconds_each:.3f},{max(values):.3f},{encode(values)}")
    path.write_text("\n".join([*lines, ""]))


def write_distribution(path: Path, ordered_ms: Sequence[float]) -> None:
    total = len(ordered_ms)
    lines = [f"{'Value':>12} {'Percentile':>14} {'TotalCount':>10} {'1/(1-Percentile)':>14}", ""]
    for percent, ms in [(0.0, ordered_ms[0]), *percentile_curve(ordered_ms)]:
        share = percent / 100
        lines.append(
            f"{ms:12.3f} {share:14.12f} {max(1, math.ceil(share * total)):10} {1 / (1 - share):14.2f}"
        )
    lines += [
        f"{ordered_ms[-1]:12.3f} {1:14.12f} {total:10}",
        f"#[Mean    = {statistics.fmean(ordered_ms):12.3f}, StdDeviation   = {statistics.pstdev(ordered_ms):12.3f}]",
        f"#[Max     = {ordered_ms[-1]:12.3f}, Total count    = {total:12}]",
    ]
    path.write_text("\n".join([*lines, ""]))
