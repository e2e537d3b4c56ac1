"""Each worker comes back when it is killed."""

import os
import signal

import grpc
import pytest

from harness.sandbox import model

ROLES = ["server", "log", "launcher", "query"]


def test_ps_shows_each_role(controller, agent):
    agent.ask("hi")
    family = controller.master.family()
    del family[controller.master.pid]
    workers = {controller.worker_pid(role): f"tightbeam: {role} worker" for role in ROLES}
    assert family == workers | {controller.job_pids()[0]: "tightbeam: llm job main"}


@pytest.mark.parametrize("role", ROLES)
def test_a_killed_worker_comes_back_and_the_next_turn_works(controller, provider, role):
    agent = controller.agent()
    agent.ask("one", system="Be brief")
    for text in ("two", "three"):
        agent.close()
        controller.kill_worker(role)
        agent = controller.agent()
        assert agent.ask(text) == "OK"
    assert provider.last.system == "Be brief"
    assert [text for _, text in provider.last.dialogue] == ["one", "OK", "two", "OK", "three"]
    assert controller.history().chain_breaks() == []


@pytest.mark.parametrize("role", ["log", "launcher", "query"])
def test_a_stream_outlives_the_other_workers(controller, agent, provider, role):
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    controller.kill_worker(role)
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert controller.history().texts() == ["hi", "Hello"]
    assert len(controller.job_pids()) == 1


def test_a_turn_that_the_dying_log_worker_held_is_stored_once(controller, agent):
    agent.ask("one")
    os.kill(controller.worker_pid("log"), signal.SIGSTOP)
    turn = agent.start("two")
    controller.wait_queued(2)
    controller.kill_worker("log")
    assert turn.text() == "OK"
    assert controller.history().texts() == ["one", "OK", "two", "OK"]


def test_a_turn_that_died_with_the_server_can_be_retried(controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    controller.kill_worker("server")
    assert turn.status().code() == grpc.StatusCode.UNAVAILABLE
    reply.wait_hang_up()

    assert controller.agent().ask() == "OK"
    assert provider.last.dialogue == [("user", "hi")]
    assert len(controller.job_pids()) == 2


def test_a_new_server_gets_the_configuration_in_use_not_the_file(controller):
    controller.reload({"models": [model("main"), model("extra")]})
    controller.configure({"models": []})
    controller.kill_worker("server")
    assert [info.name for info in controller.agent().models()] == ["extra", "main"]


def test_a_worker_that_keeps_dying_is_started_ever_more_slowly(controller):
    for _ in range(3):
        controller.kill_worker("log")
    delays = [float(match[1]) for match in controller.log.find(r"starting it again in (\S+) s")]
    assert delays[0] < delays[1] < delays[2]
