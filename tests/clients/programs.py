"""Runs client programs, which find the server in REDIS_URL and leave their records in the working directory."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.server import PATIENCE_SECONDS

SOURCES = Path(__file__).parent
INSTALLED = SOURCES.parents[1] / "target" / "clients"


class Programs:
    def __init__(self, server, directory):
        self.directory = directory
        environment = os.environ | {"REDIS_URL": server.url, "PYTHONPATH": str(SOURCES.parents[1])}
        self.options = {"cwd": directory, "env": environment}
        self.running = []

    def run(self, *command):
        subprocess.run(command, check=True, timeout=PATIENCE_SECONDS, **self.options)

    def start(self, *command):
        self.running.append(subprocess.Popen(command, start_new_session=True, **self.options))
        return self.running[-1]

    def stop(self, process):
        self.running.remove(process)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def stop_all(self):
        while self.running:
            self.stop(self.running[-1])

    def records(self, name):
        """The whole lines of a file that the programs append to."""
        for process in self.running:
            assert process.poll() is None, f"{process.args} has stopped"
        path = self.directory / name
        return set(path.read_text().split("\n")[:-1]) if path.exists() else set()
