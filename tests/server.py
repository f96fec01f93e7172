"""A server on loopback that a Python test can kill, and start again on the same port and files."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
PATIENCE_SECONDS = 60


def wait_until(what: str, condition: Callable[[], object], seconds: float = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"timed out waiting for {what}")
        time.sleep(0.05)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


class Server:
    """Holdfast with four shards and the log on, unless `settings` say otherwise."""

    def __init__(self, directory: Path, settings: dict[str, str] | None = None) -> None:
        self.name = directory.name
        self.directory = directory
        self.log = directory.with_suffix(".log")
        self.port = free_port()
        self.url = f"redis://{HOST}:{self.port}"
        self.settings = {"shards": "4", "appendonly": "yes", "save": ""} | (settings or {})
        self.settings |= {"bind": HOST, "port": str(self.port), "dir": str(directory)}
        self.client = self.connect()
        directory.mkdir()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def connect(self, **options: Any) -> redis.Redis:
        """A client that never sends a command twice, so that each reply stands for one execution."""
        retry = Retry(NoBackoff(), 0)
        return redis.Redis(HOST, self.port, socket_timeout=PATIENCE_SECONDS, retry=retry, **options)

    def call(self, *command: str | int | bytes) -> Any:
        return self.client.execute_command(*command)  # type: ignore[no-untyped-call]

    def spawn(self) -> None:
        command = [os.environ["HOLDFAST_BINARY"]]
        for name, value in self.settings.items():
            command += [f"--{name}", value]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def start(self) -> None:
        self.spawn()
        wait_until(f"{self.name} to start", self.is_ready)

    def is_ready(self) -> bool:
        self.require_running()
        try:
            return bool(self.call("PING"))
        except redis.ConnectionError:
            return False

    def require_running(self) -> None:
        if self.process.poll() is not None:
            last_words = " ".join(self.log.read_text().splitlines()[-3:])
            raise RuntimeError(f"{self.name} stopped with status {self.process.returncode}: {last_words}")

    def kill(self) -> None:
        self.require_running()
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        self.client.connection_pool.disconnect()
