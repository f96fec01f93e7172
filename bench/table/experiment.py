"""An experiment is one run of one server. Rows of the table are drawn from its figures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from ..lab import Lab
from ..model import Contender


class Role(StrEnum):
    REDIS = "redis"
    VALKEY = "valkey"
    HOLDFAST = "holdfast"
    # These have several cores: an I/O thread or a shard on each, or for Redis, room for its helper threads.
    REDIS_WIDE = "redis-wide"
    VALKEY_WIDE = "valkey-wide"
    HOLDFAST_WIDE = "holdfast-wide"


ONE_CORE = (Role.REDIS, Role.VALKEY, Role.HOLDFAST)
BOTH_WIDTHS = (*ONE_CORE, Role.VALKEY_WIDE, Role.HOLDFAST_WIDE)
ALL_CORES = (Role.REDIS_WIDE, Role.VALKEY_WIDE, Role.HOLDFAST_WIDE)

Curve = list[tuple[float, float]]


@dataclass(frozen=True)
class Outcome:
    figures: dict[str, float]
    curves: dict[str, Curve] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    name: str
    roles: tuple[Role, ...]
    run: Callable[[Lab, Contender], Outcome]


def scaled(lab: Lab, count: int) -> int:
    return max(10, round(count * float(lab.args.scale)))
