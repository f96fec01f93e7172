import pytest

from tests.server import Server

from .programs import Programs


@pytest.fixture
def server(tmp_path):
    with Server(tmp_path / "server") as server:
        yield server
        server.require_running()


@pytest.fixture
def programs(server, tmp_path):
    programs = Programs(server, tmp_path)
    yield programs
    programs.stop_all()
