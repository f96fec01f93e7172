"""What a snapshot or a rewrite costs the clients and the machine. Redis's child runs on Redis's core."""

from collections.abc import Callable

from .. import resident
from ..datasets import Dataset, Names, memtier_names, strings, twelve_byte_names
from ..figures import percentile, percentile_curve
from ..lab import Lab
from ..model import BenchError, Contender
from ..openloop import Load, Script, Timings, Window, drive
from ..saving import save_for, save_once, stay_quiet
from .experiment import ONE_CORE, Curve, Experiment, Outcome, scaled
from .throughput import KEYS

MEBIBYTE = 1 << 20
WARM_UP_SECONDS = 0.5
MARGIN_SECONDS = 1.0
OVERWRITE_BATCH = 25
CURVE_STEP_SECONDS = 0.02


def worst_over_time(timings: Timings, origin: float) -> Curve:
    worst: dict[int, float] = {}
    for start, seconds in zip(timings.starts, timings.seconds, strict=True):
        step = int((start - origin) // CURVE_STEP_SECONDS)
        worst[step] = max(worst.get(step, 0), 1000 * seconds)
    return [
        (step * CURVE_STEP_SECONDS, ms)
        for step, ms in worst.items()
        if step * CURVE_STEP_SECONDS >= -MARGIN_SECONDS
    ]


def bgsave(name: str, count: int, dataset: Callable[[Names], Dataset]) -> Experiment:
    """One BGSAVE under random overwrites. Their rate is fixed, so that the faster server is not given more."""

    def run(lab: Lab, contender: Contender) -> Outcome:
        data = dataset(twelve_byte_names(scaled(lab, count)))
        load = Load(
            data, lab.args.overwrite_rate, batch=OVERWRITE_BATCH, connections=4, spins=False, probes=True
        )
        quiet: list[Window] = []
        saves: list[Window] = []
        with lab.serving(contender, data) as server:
            before = 0

            def script() -> Script:
                nonlocal before
                yield WARM_UP_SECONDS
                yield from stay_quiet(MARGIN_SECONDS, quiet)
                resident.forget_peak(server)
                before = resident.own_bytes(server)
                yield from save_once("BGSAVE", saves)
                yield MARGIN_SECONDS / 2

            with resident.sampled(server) as sizes:
                trace = drive(server, load, script())
            own_peak = resident.own_peak_bytes(server)
            if (dump := server.log.with_name("dump.rdb")).samefile(lab.dump(data)):
                raise BenchError(f"{server.name} wrote no snapshot")
            file_bytes = dump.stat().st_size
        [(start, end)] = saves
        extra = max(
            resident.PAGE_BYTES, own_peak - before, *(size - before for at, size in sizes if at >= start)
        )
        # A probe already under way may be the one that meets the pause, and tidying up may follow the end.
        around = [(start - 0.005, end + 0.1)]
        figures = {
            "pause_ms": trace.probe.sorted_ms(around)[-1],
            "quiet_pause_ms": trace.probe.sorted_ms([(quiet[0][0], start - 0.005)])[-1],
            "extra_mib": extra / MEBIBYTE,
            "extra_percent": 100 * extra / before,
            "seconds": end - start,
            "file_bytes": file_bytes,
        }
        memory = [(at - start, size / MEBIBYTE) for at, size in sizes if at >= start - MARGIN_SECONDS]
        return Outcome(figures, {"probe_ms": worst_over_time(trace.probe, start), "memory_mib": memory})

    return Experiment(name, ONE_CORE, run)


def tail_latency(name: str, command: str) -> Experiment:
    """SETs and GETs at a fixed rate, first undisturbed and then during `command`."""

    def run(lab: Lab, contender: Contender) -> Outcome:
        data = strings(memtier_names(scaled(lab, KEYS)))
        quiet: list[Window] = []
        saves: list[Window] = []

        def script() -> Script:
            yield WARM_UP_SECONDS
            yield from stay_quiet(lab.args.seconds, quiet)
            yield from save_for(lab.args.seconds, command, saves)

        with lab.serving(contender, data) as server:
            if command == "BGREWRITEAOF":
                server.start_log("everysec")
            # Beside a save, a client that never sleeps can take a small virtual machine over its host's CPU
            # quota, and the host then stops every core. So can a high --rate.
            load = Load(data, lab.args.rate, write_share=0.5, spins=False)
            trace = drive(server, load, script())
        calm, busy = trace.latency.sorted_ms(quiet), trace.latency.sorted_ms(saves)
        figures = {
            "quiet_p999_ms": percentile(calm, 99.9),
            "saving_p999_ms": percentile(busy, 99.9),
            "client_late_p999_ms": percentile(trace.lateness.sorted_ms(saves), 99.9),
            "saves": len(saves),
        }
        return Outcome(figures, {"quiet_ms": percentile_curve(calm), "saving_ms": percentile_curve(busy)})

    return Experiment(name, ONE_CORE, run)
