"""The command line, and the programs and cores that it leaves to be found."""

import argparse
import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .model import BenchError, Case, Contender, Workload

ROOT = Path(__file__).resolve().parent.parent

DESCRIPTION = """\
Runs memtier_benchmark against Redis and Holdfast in turn, with equal settings, on loopback.
Each run has a fresh, preloaded server. The defaults take about six minutes."""


@dataclass(frozen=True)
class Plan:
    memtier: Path
    workload: Workload
    cases: list[Case]
    contenders: list[Contender]
    rounds: int
    settings: dict[str, str]
    data_dir: Path
    json_file: Path | None


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def core_list(text: str) -> tuple[int, ...]:
    """Reads a list such as `0,2-3`."""
    if not re.fullmatch(r"\d{1,4}(-\d{1,4})?(,\d{1,4}(-\d{1,4})?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of cores such as 0,2-3")
    spans = [part.split("-") for part in text.split(",")]
    cores = {core for span in spans for core in range(int(span[0]), int(span[-1]) + 1)}
    if not cores or not cores <= os.sched_getaffinity(0):
        raise argparse.ArgumentTypeError(f"the usable cores are {sorted(os.sched_getaffinity(0))}")
    return tuple(sorted(cores))


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def add_count(parser: argparse.ArgumentParser, flag: str, default: int, meaning: str) -> None:
    parser.add_argument(
        flag, type=positive, default=default, metavar="N", help=f"{meaning} (default: {default})"
    )


def add_machine_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--server-cores", type=core_list, metavar="LIST", help="a server gets one for each shard")
    add("--client-cores", type=core_list, metavar="LIST", help="(default: those that no server gets)")
    settings = {"--set": "a setting for every server", "--set-holdfast": "a setting for Holdfast alone"}
    for flag, meaning in settings.items():
        add(flag, type=setting, action="append", default=[], metavar="NAME=VALUE", help=meaning)
    add("--holdfast", metavar="PATH", help="(default: $HOLDFAST_BINARY, or a fresh release build)")
    add("--redis", metavar="PATH", help="(default: $HOLDFAST_ORACLE, or redis-server)")
    add("--memtier", metavar="PATH", help="(default: $HOLDFAST_MEMTIER, or memtier_benchmark)")
    add("--dir", type=Path, default=ROOT / "target", help="on the disk to measure (default: target)")


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="python3 -m bench", description=DESCRIPTION)
    add = result.add_argument
    add("--pipeline", type=positive, nargs="+", default=[1, 32], metavar="N", help="depths (default: 1 32)")
    policies = ["off", "no", "everysec", "always"]
    add("--aof", choices=policies, nargs="+", default=["off", "everysec"], help="(default: off everysec)")
    add("--shards", type=positive, nargs="+", default=[1, 2], metavar="N", help="of Holdfast (default: 1 2)")
    add_count(result, "--rounds", 3, "runs of each server in each case")
    add_count(result, "--seconds", 7, "length of a run")
    add_count(result, "--connections", 50, "clients")
    add_count(result, "--value-bytes", 64, "size of a value")
    add_count(result, "--keys", 1_000_000, "size of the keyspace")
    add("--ratio", default="1:1", metavar="SET:GET", help="(default: 1:1)")
    add_machine_flags(result)
    add("--json", type=Path, metavar="FILE", help="also write every sample to this file")
    return result


def find_program(name: str, advice: str) -> Path:
    if found := shutil.which(name):
        return Path(found).absolute()
    raise BenchError(f"{name} was not found: {advice}")


def build_holdfast() -> str:
    cargo = find_program("cargo", "install Rust, or pass --holdfast")
    command = [str(cargo), "build", "--release", "--bin=holdfast", "--message-format=json-render-diagnostics"]
    build = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    if build.returncode != 0:
        raise BenchError("Holdfast did not build")
    artifacts = (json.loads(line).get("executable") for line in build.stdout.splitlines())
    return str(next(filter(None, artifacts)))


def divide_cores(args: argparse.Namespace, wanted: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The cores for servers and for the client. Unless told otherwise, the client keeps at least one."""
    usable = sorted(os.sched_getaffinity(0))
    spare = [core for core in usable if core not in args.client_cores] if args.client_cores else usable[:-1]
    servers = args.server_cores or tuple(spare[:wanted] or usable)
    clients = args.client_cores or tuple([core for core in usable if core not in servers] or usable[-1:])
    return servers, clients


def find_redis(args: argparse.Namespace) -> Path:
    name = args.redis or os.environ.get("HOLDFAST_ORACLE", "redis-server")
    return find_program(name, "install Debian's redis-server, or pass --redis")


def find_holdfast(args: argparse.Namespace) -> Path:
    name = args.holdfast or os.environ.get("HOLDFAST_BINARY") or build_holdfast()
    return find_program(name, "check the path")


def find_memtier(args: argparse.Namespace) -> Path:
    return find_program(
        args.memtier or os.environ.get("HOLDFAST_MEMTIER", "memtier_benchmark"),
        "install it from https://github.com/RedisLabs/memtier_benchmark, or pass --memtier",
    )


def as_flags(settings: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    return tuple(word for name, value in settings for word in (f"--{name}", value))


def holdfast_name(shards: int) -> str:
    return f"Holdfast, {shards} shard{'s' if shards > 1 else ''}"


def contenders(args: argparse.Namespace) -> list[Contender]:
    redis, holdfast = find_redis(args), find_holdfast(args)
    servers, clients = divide_cores(args, max(args.shards))
    # With more shards than server cores, the rest run on the client's.
    cores = tuple(dict.fromkeys(servers + clients))
    result = [Contender("Redis", redis, (), cores[:1], clients)]
    for shards in dict.fromkeys(args.shards):
        flags = as_flags([("shards", str(shards)), *args.set_holdfast])
        result.append(Contender(holdfast_name(shards), holdfast, flags, cores[:shards], clients))
    return result


def plan() -> Plan:
    args = parser().parse_args()
    find_program("taskset", "install util-linux")
    memtier = find_memtier(args)
    if args.json and not args.json.parent.is_dir():
        raise BenchError(f"there is no directory for {args.json}")
    return Plan(
        memtier=memtier,
        workload=Workload(args.connections, args.value_bytes, args.ratio, args.keys, args.seconds),
        cases=list(dict.fromkeys(Case(depth, aof) for aof in args.aof for depth in args.pipeline)),
        contenders=contenders(args),
        rounds=args.rounds,
        settings=dict(args.set),
        data_dir=args.dir.absolute(),
        json_file=args.json,
    )
