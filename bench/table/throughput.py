"""SET and GET under memtier."""

from dataclasses import asdict

from ..datasets import memtier_names, strings
from ..lab import CONNECTIONS, Lab
from ..model import BenchError, Contender
from .experiment import ONE_CORE, Experiment, Outcome, Role, scaled

KEYS = 1_000_000


def set_and_get(
    name: str,
    depths: tuple[int, ...],
    aof: str = "off",
    ratio: str = "1:1",
    connections: int = CONNECTIONS,
    roles: tuple[Role, ...] = ONE_CORE,
) -> Experiment:
    def run(lab: Lab, contender: Contender) -> Outcome:
        data = strings(memtier_names(scaled(lab, KEYS)))
        memtier = lab.memtier(data, lab.args.seconds, ratio, connections)
        with lab.serving(contender, data) as server:
            if aof != "off":
                server.start_log(aof)
                # Redis's first write to each page after its fork takes a fault, which is no part of the steady cost.
                memtier.overwrite(server, data.keys // 10, pipeline=1000)
            samples = {depth: asdict(memtier.measure(server, depth)) for depth in depths}
            if misses := int(server.info("stats")["keyspace_misses"]):
                raise BenchError(f"{misses} GETs found no value in {server.name}")
        for sample in samples.values():
            sample["cpu_us"] = 1e6 / sample["requests_per_cpu_second"]
        return Outcome({f"{key}@{depth}": value for depth in depths for key, value in samples[depth].items()})

    return Experiment(name, roles, run)
