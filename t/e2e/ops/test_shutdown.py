"""Draining, stopping, and what a master that is killed leaves behind."""

import signal
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from harness import procfs


@pytest.fixture
def reply(provider):
    return provider.hold("Hel")


@pytest.fixture
def turn(agent, reply):
    """A turn in mid-stream."""
    started = agent.start("hi")
    assert started.next_delta() == "Hel"
    return started


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda n: n.name)
def test_a_signal_lets_running_turns_finish_and_refuses_new_ones(
    controller, agent, reply, turn, number
):
    controller.master.signal(number)
    controller.log.wait("info server: draining")
    assert agent.start("late", conversation="late").status().code() == grpc.StatusCode.UNAVAILABLE

    reply.finish("lo")
    assert turn.text() == "Hello"
    assert controller.master.wait() == 0
    assert controller.history().texts() == ["hi", "Hello"]
    assert controller.history("late").lines() == []


def test_quit_waits_for_the_drain_and_leaves_no_files(controller, reply, turn):
    with ThreadPoolExecutor() as pool:
        quitting = pool.submit(controller.command, "-s", "quit")
        controller.log.wait("info server: draining")
        assert not quitting.done()
        reply.finish("lo")
        assert quitting.result().returncode == 0
    assert not list((controller.dir / "run").iterdir())
    assert turn.text() == "Hello"
    assert controller.master.wait() == 0


def test_a_drain_that_runs_out_fails_the_turn(controller, reply, turn):
    controller.reload({"grpc.drain_timeout": 0.1})
    controller.master.signal(signal.SIGTERM)
    assert turn.error().code == 503
    assert controller.master.wait() == 0
    assert controller.history().outline()[-1] == "failed"


def test_stop_does_not_wait_for_turns(controller, provider, reply, turn):
    assert controller.command("-s", "stop").returncode == 0
    assert controller.master.wait() == 0
    reply.wait_hang_up()
    assert turn.status().code() == grpc.StatusCode.UNAVAILABLE

    assert controller.start().agent().ask() == "OK"
    assert provider.last.dialogue == [("user", "hi")]


def test_no_child_outlives_a_killed_master(controller, provider, reply, turn):
    family = controller.master.family()
    assert len(family) == 6
    controller.master.signal(signal.SIGKILL)
    assert controller.master.wait() == -signal.SIGKILL
    assert not any(map(procfs.is_alive, family))
    reply.wait_hang_up()

    # The pid file, the control socket and the history's lock are stale now.
    assert controller.start().agent().ask("again") == "OK"
