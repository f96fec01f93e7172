"""Scripts that make a server save while `openloop.drive` loads it."""

import time

from .openloop import Script, Window
from .server import is_saving

POLL_SECONDS = 0.02


def save_once(command: str, windows: list[Window]) -> Script:
    start = time.monotonic()
    yield command
    while is_saving((yield "INFO persistence")):
        yield POLL_SECONDS
    windows.append((start, time.monotonic()))


def save_for(seconds: float, command: str, windows: list[Window]) -> Script:
    """Saves again and again until the saves add up to `seconds`, so that a quick server gives as many samples."""
    while sum(end - start for start, end in windows) < seconds:
        yield from save_once(command, windows)
        yield POLL_SECONDS


def stay_quiet(seconds: float, windows: list[Window]) -> Script:
    """Polls as a save does, so that the save is the only difference."""
    start = time.monotonic()
    while time.monotonic() < start + seconds:
        yield "INFO persistence"
        yield POLL_SECONDS
    windows.append((start, time.monotonic()))
