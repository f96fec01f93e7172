"""From starting the process to its first answer to a read, with the files in the page cache."""

import time
from pathlib import Path

from ..datasets import Dataset, strings, twelve_byte_names
from ..lab import Lab, expect_keys
from ..link import Link
from ..model import BenchError, Contender
from ..server import PATIENCE_SECONDS, Server, data_directory, launched
from .experiment import ALL_CORES, Experiment, Outcome, scaled

KEYS = 4_000_000


def answers(server: Server, key: bytes) -> bool:
    try:
        with Link(server.port) as link:
            return bool(link.call(b"GET", key))
    except ConnectionError:
        return False
    except BenchError as error:
        if "LOADING" in str(error):
            return False
        raise


def time_start(
    lab: Lab, contender: Contender, data: Dataset, directory: Path, settings: dict[str, str]
) -> Outcome:
    key, start = next(iter(data.names)), time.monotonic()
    with launched(contender, settings | lab.settings, directory) as server:
        server.wait_until("load", lambda: answers(server, key), poll_seconds=0.005)
        seconds = time.monotonic() - start
        expect_keys(server, data)
    return Outcome({"seconds": seconds})


def from_rdb(lab: Lab, contender: Contender) -> Outcome:
    """Every server reads the same file, which Redis wrote."""
    data = strings(twelve_byte_names(scaled(lab, KEYS)))
    with data_directory(lab.directory, lab.dump(data)) as directory:
        return time_start(lab, contender, data, directory, {})


def from_log(lab: Lab, contender: Contender) -> Outcome:
    """Each server reads its own base, and its own log of a quarter as many SETs as there are keys."""
    data = strings(twelve_byte_names(scaled(lab, KEYS)))
    with data_directory(lab.directory, lab.dump(data)) as directory:
        with launched(contender, lab.settings, directory) as server:
            server.wait_until("load", lambda: answers(server, next(iter(data.names))))
            server.start_log("everysec")
            lab.memtier(data, 1).overwrite(server, data.keys // 4, pipeline=32)
            with Link(server.port) as link:
                link.send(b"SHUTDOWN", b"NOSAVE")
                server.process.wait(PATIENCE_SECONDS)
        (directory / "dump.rdb").unlink()
        return time_start(lab, contender, data, directory, {"appendonly": "yes"})


FROM_RDB = Experiment("restart-rdb", ALL_CORES, from_rdb)
FROM_LOG = Experiment("restart-log", ALL_CORES, from_log)
