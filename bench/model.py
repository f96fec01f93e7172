"""What is measured, and the figures that come out."""

from dataclasses import dataclass
from pathlib import Path


class BenchError(Exception):
    """A failure that one line explains."""


@dataclass(frozen=True)
class Workload:
    """The load that every server gets."""

    connections: int
    value_bytes: int
    ratio: str
    keys: int
    seconds: int


@dataclass(frozen=True)
class Case:
    """One block of the report."""

    pipeline: int
    aof: str

    def __str__(self) -> str:
        return f"pipeline {self.pipeline}, AOF {self.aof}"


@dataclass(frozen=True)
class Contender:
    """A server, and where it and its client run."""

    name: str
    program: Path
    flags: tuple[str, ...]
    cores: tuple[int, ...]
    client_cores: tuple[int, ...]

    @property
    def shares_cores(self) -> bool:
        return not set(self.cores).isdisjoint(self.client_cores)


@dataclass(frozen=True)
class Sample:
    """One run of one server."""

    requests_per_second: float
    requests_per_cpu_second: float
    p50_ms: float
    p99_ms: float
    p999_ms: float


# For each case and contender, a sample per round.
Results = dict[Case, dict[Contender, list[Sample]]]
