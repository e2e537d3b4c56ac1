"""In Kubernetes, a new controller waits for the old one's lock."""

import fcntl
import signal
import socket

import pytest

from harness.figures import get


@pytest.fixture
def old_lock(sandbox, cluster):
    """The new controller waits until this is closed. It is the lock that every version takes."""
    controller = cluster.controller
    (controller.dir / "log").mkdir(exist_ok=True)
    with (controller.dir / "log/.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        controller.configure({"metrics.listen": sandbox.free_address()})
        controller.launch().log.wait("info master: standby worker is ready")
        yield lock


def test_it_waits_alive_and_unready_and_then_serves(cluster, old_lock):
    controller = cluster.controller
    assert controller.log.find("info master: waiting for the lock on .*/log, which another")
    assert get(controller, "/healthz") == (200, "ok\n")
    assert get(controller, "/readyz") == (
        503, "waiting for the history's lock, which another instance holds\n")
    host, port = controller.address.rsplit(":", 1)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((host, int(port)))
    assert not controller.log.find("(launcher|watch|log|server) worker")
    controller.reload({"turns.max_queued": 5})
    assert str(controller.master.pid) in controller.command("status").stdout

    old_lock.close()
    controller.log.wait("info server: serving: ")
    assert controller.agent().ask("hi") == "OK"
    assert get(controller, "/readyz") == (200, "ok\n")


@pytest.mark.parametrize("how", ["SIGTERM", "command"])
def test_it_stops_while_it_waits(cluster, old_lock, how):
    controller = cluster.controller
    if how == "SIGTERM":
        controller.master.signal(signal.SIGTERM)
    else:
        assert controller.command("-s", "quit").returncode == 0
    assert controller.master.wait() == 0
    assert not cluster.created()
