"""Runs the plan. Progress goes to standard error and the report to standard output."""

import json
import sys
from dataclasses import asdict

from . import options, report
from .lab import machine, rotated, run_main, version
from .memtier import Memtier
from .model import Case, Contender, Results, Sample
from .options import Plan
from .server import running


def measure(plan: Plan, case: Case, contender: Contender) -> Sample:
    aof = {} if case.aof == "off" else {"appendonly": "yes", "appendfsync": case.aof}
    memtier = Memtier(plan.memtier, contender.client_cores, plan.workload)
    with running(contender, {"save": ""} | aof | plan.settings, plan.data_dir) as server:
        memtier.preload(server)
        if aof:
            # Every run starts from a compact log, or chance would decide which of them meet a rewrite.
            server.wait_for_saves()
            server.call("BGREWRITEAOF")
            server.wait_for_saves()
        return memtier.measure(server, case.pipeline)


def run_rounds(plan: Plan) -> Results:
    results: Results = {case: {contender: [] for contender in plan.contenders} for case in plan.cases}
    for number in range(plan.rounds):
        for case in plan.cases:
            for contender in rotated(plan.contenders, number):
                sample = measure(plan, case, contender)
                results[case][contender].append(sample)
                figures = f"{sample.requests_per_second:,.0f}/s, {sample.requests_per_cpu_second:,.0f}/CPU-s"
                print(f"[{number + 1}/{plan.rounds}] {case}: {contender.name}: {figures}", file=sys.stderr)
    return results


def environment(plan: Plan) -> dict[str, str]:
    facts = {"Machine": machine()}
    for contender in plan.contenders:
        facts[contender.name] = f"{version(contender.program)}; cores {list(contender.cores)}"
    facts["Client"] = f"{version(plan.memtier)}; cores {list(plan.contenders[0].client_cores)}"
    return facts


def main() -> None:
    plan = options.plan()
    plan.data_dir.mkdir(parents=True, exist_ok=True)
    facts = environment(plan)
    results = run_rounds(plan)
    load = plan.workload
    for name, fact in facts.items():
        print(f"{name}: {fact}")
    print(
        f"Load: {load.connections} connections, {load.value_bytes}-byte values, SET:GET {load.ratio}, "
        f"{load.keys:,} keys; {plan.rounds} x {load.seconds} s"
    )
    print(report.table(results))
    if plan.json_file:
        document = {
            "environment": facts,
            "workload": asdict(load),
            "settings": plan.settings,
            "results": report.records(results),
        }
        plan.json_file.write_text(json.dumps(document, indent=2) + "\n")


if __name__ == "__main__":
    run_main(main)
