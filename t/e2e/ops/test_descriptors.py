"""Running out of descriptors ends no process."""

import contextlib
import resource
import signal
import socket

import pytest

from harness import procfs
from harness.figures import get, with_metrics

LIMIT = 1024
IDLE_CONNECTIONS = 1100


@pytest.fixture
def crowd():
    """Holds more connections than the usual limit lets this process have."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limits[1] < 2 * IDLE_CONNECTIONS:
        pytest.skip("the hard limit on open files is too low")
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    with contextlib.ExitStack() as stack:
        yield stack
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("listener", ["grpc", "http"])
def test_idle_connections_leave_room_for_jobs_workers_and_probes(sandbox, crowd, listener):
    http = {"http.listen": sandbox.free_address(), "http.allow_anonymous": True}
    controller = with_metrics(sandbox, None, http).start()
    resource.prlimit(controller.master.pid, resource.RLIMIT_NOFILE, (LIMIT, LIMIT))
    controller.kill_worker("server")  # The next one inherits the limit.
    agent = controller.agent()
    assert agent.models()

    host, port = controller.settings[listener]["listen"].split(":")
    for _ in range(IDLE_CONNECTIONS):
        crowd.enter_context(socket.create_connection((host, int(port))))
    controller.log.wait("warn server: cannot accept connections .* raise the limit on open files")
    controller.kill_worker("log")
    controller.reload({"turns.max_queued": 3})
    assert agent.ask("This needs a Job") == "This needs a Job"
    assert get(controller, "/readyz")[0] == 200

    crowd.close()
    assert controller.agent().ask("hi") == "hi"


@pytest.mark.parametrize("role", ["server", "log", "launcher", "query"])
def test_a_descriptor_waits_until_its_reader_has_room(controller, role):
    with procfs.out_of_descriptors(controller.worker_pid(role)):
        controller.master.signal(signal.SIGHUP)
        controller.log.wait(f"warn {role}: a message from another process has to wait: .*nofile")
    controller.log.wait("info master: reloaded")
    assert controller.agent().ask("hi") == "OK"


def test_a_turn_waits_for_the_socket_of_its_job(controller, agent):
    assert agent.models()
    with procfs.out_of_descriptors(controller.worker_pid("server")):
        turn = agent.start("hi")
        controller.log.wait("warn server: a message from another process has to wait")
    assert turn.text() == "OK"


def test_a_turn_names_the_limit_if_the_master_cannot_start_its_job(controller, agent):
    with procfs.out_of_descriptors(controller.master.pid):
        assert "nofile" in str(agent.start("one").error())
    controller.log.expect("error master: the Job of .* could not start: .*nofile")
    assert agent.ask("two") == "OK"


def test_a_job_without_descriptors_fails_only_the_turn_that_needs_one(controller, agent, provider):
    reply = provider.hold("Hel")
    first = agent.start("one", conversation="first")
    first.next_delta()
    [job] = controller.job_pids()
    with procfs.out_of_descriptors(job):
        assert "nofile" in str(agent.start("two").error())
    controller.log.allow("error llm-job: .*nofile")
    reply.finish("lo")
    assert first.text() == "Hello" and agent.ask("three") == "OK"
    assert controller.job_pids() == [job]
