"""The master replaces what hangs, spares what was only frozen, and the probes tell the truth."""

import contextlib
import ctypes
import os
import signal
import socket
import time

import pytest

from fakes import DEADLINE
from harness import procfs
from harness.figures import get, metrics, with_metrics
from harness.real_runtime import CONNECTED, say
from harness.waiting import becomes_true

TIMEOUT = 0.4
PTRACE_SEIZE = 0x4206
WAIT_FOR_ANY_KIND = 0x40000000  # __WALL


@pytest.fixture
def controller(sandbox, provider):
    return with_metrics(sandbox, provider, {"hang_timeout": TIMEOUT}).start()


def expect_kill(controller, pid):
    controller.log.expect(rf"error master: .* \(pid {pid}\) hangs: it is stopped, .*hang_timeout")
    controller.log.expect(rf"warn master: .*\(pid {pid}\) was killed by signal 9")


def stop(controller, role):
    pid = controller.worker_pid(role)
    os.kill(pid, signal.SIGSTOP)
    return pid


def probe_becomes(controller, path, expected):
    assert becomes_true(lambda: get(controller, path) == expected), get(controller, path)


@pytest.mark.parametrize("role", ["server", "log", "launcher", "query"])
def test_a_stopped_worker_is_replaced_and_counted(controller, role):
    mark = controller.log.mark()
    expect_kill(controller, stop(controller, role))
    controller.log.wait(f"master: {role} worker is ready", mark)
    assert controller.agent().ask("hi") == "OK"
    assert metrics(controller)[f"worker_hangs_total{{worker={role}}}"] == 1
    assert get(controller, "/readyz")[0] == get(controller, "/healthz")[0] == 200


def test_a_stopped_job_fails_its_turn_and_is_replaced(controller, agent, provider):
    provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    [job] = controller.job_pids()
    os.kill(job, signal.SIGSTOP)
    expect_kill(controller, job)
    assert turn.error()
    assert agent.ask("two") == "OK"
    assert metrics(controller)["child_job_hangs_total"] == 1


@pytest.mark.parametrize("role", ["server", "log", "launcher", "mcp"])
def test_a_sidecar_replaces_a_stopped_worker(sandbox, provider, role):
    daemon = sandbox.daemon(provider, {"hang_timeout": TIMEOUT})
    tools = sandbox.mcp("json")
    daemon.mcp_server("a", tools.url, {"auth_token": tools.token})
    sandbox.real_runtime(daemon.start())
    assert say(daemon, "one") == "OK\n"
    mark = daemon.log.mark()
    expect_kill(daemon, stop(daemon, role))
    daemon.log.wait(f"master: {role} worker is ready", mark)
    daemon.log.wait(CONNECTED, count=2 if role == "server" else 1)
    assert say(daemon, "two") == "OK\n"
    assert daemon.history().texts() == ["one", "OK", "two", "OK"]


def test_a_reload_and_a_drain_outlast_a_hung_log_worker(controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    first = stop(controller, "log")
    mark = controller.log.mark()
    controller.reload({"turns.max_queued": 3})
    expect_kill(controller, first)
    controller.log.wait("master: log worker is ready", mark)

    controller.master.signal(signal.SIGTERM)
    controller.log.wait("server: draining")
    second = stop(controller, "log")
    reply.finish("lo")
    assert turn.text() == "Hello"
    expect_kill(controller, second)
    assert controller.master.wait() == 0
    assert controller.history().texts() == ["hi", "Hello"]


def test_a_hung_server_does_not_hold_up_the_exit(controller):
    server = stop(controller, "server")
    controller.quit()
    controller.log.expect(rf"error master: server worker \(pid {server}\) hangs")


@pytest.mark.parametrize("role", ["log", "launcher"])
def test_it_is_not_ready_while_a_needed_worker_is_stopped(controller, role):
    controller.reload({"hang_timeout": 30})
    with procfs.stopped(controller.worker_pid(role)):
        probe_becomes(controller, "/readyz", (503, f"the {role} worker hangs\n"))
        assert get(controller, "/healthz")[0] == 200
    probe_becomes(controller, "/readyz", (200, "ok\n"))


def test_nobody_is_killed_after_the_whole_instance_was_frozen(controller, agent):
    agent.ask("one")
    family = controller.master.family()
    os.killpg(controller.master.pid, signal.SIGSTOP)
    time.sleep(3 * TIMEOUT)  # The passing of time is what is tested.
    os.killpg(controller.master.pid, signal.SIGCONT)
    assert get(controller, "/healthz")[0] == 200
    time.sleep(2 * TIMEOUT)
    assert agent.ask("two") == "OK" and controller.master.family() == family


def test_it_is_not_healthy_while_the_master_hangs(controller, agent):
    agent.ask("one")
    with procfs.stopped(controller.master.pid):
        probe_becomes(controller, "/healthz", (503, "the master hangs\n"))
        assert agent.ask("two") == "OK"
    probe_becomes(controller, "/healthz", (200, "ok\n"))


def test_it_is_not_healthy_while_no_worker_can_be_started(controller):
    with procfs.out_of_descriptors(controller.master.pid):
        controller.kill(controller.worker_pid("log"))
        probe_becomes(controller, "/healthz", (503, "the log worker cannot be replaced\n"))
        controller.log.wait("log worker: cannot start a process: .* nofile")
    probe_becomes(controller, "/healthz", (200, "ok\n"))


def test_a_log_worker_that_does_not_end_gets_no_successor(controller):
    """To its parent, a killed process has not ended until its tracer has waited for it."""
    pid = controller.worker_pid("log")
    if ctypes.CDLL(None).ptrace(PTRACE_SEIZE, pid, None, None) != 0:
        pytest.skip("only root may trace this process")
    mark = controller.log.mark()
    try:
        stop(controller, "log")
        controller.log.expect(rf"log worker \(pid {pid}\) was killed but has not ended")
        probe_becomes(controller, "/healthz", (503, "the log worker cannot be replaced\n"))
        assert "tightbeam: log worker" not in controller.master.family().values()
    finally:
        os.kill(pid, signal.SIGKILL)
        while os.WIFSTOPPED(os.waitpid(pid, WAIT_FOR_ANY_KIND)[1]):
            continue
    expect_kill(controller, pid)
    controller.log.wait("master: log worker is ready", mark)
    probe_becomes(controller, "/healthz", (200, "ok\n"))


def test_the_master_notifies_the_watchdog_of_systemd(sandbox):
    with contextlib.closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(str(sandbox.dir / "notify"))
        systemd.settimeout(DEADLINE)
        env = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "150000"}
        controller = sandbox.controller(env=env).start()
        assert [systemd.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        controller.quit()
