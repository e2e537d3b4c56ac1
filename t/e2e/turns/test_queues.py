"""A conversation runs one turn at a time; conversations run side by side."""

import grpc
import pytest

from fakes.script import ToolCall
from harness.contract import result, tool


@pytest.fixture
def running(agent, provider):
    """The reply and the turn that keep the default conversation busy."""
    reply = provider.hold("Hel")
    turn = agent.start("first", tools=[tool()])
    turn.next_delta()
    return reply, turn


@pytest.fixture
def enqueue(controller, agent, running):
    """Starts a turn behind the running one, and returns once it waits."""
    controller.wait_queued(1)

    def start(*messages, **fields):
        mark = controller.log.mark()
        turn = agent.start(*messages, **fields)
        controller.wait_queued(1, since=mark)
        return turn

    return start


def test_turns_run_one_at_a_time_in_arrival_order(controller, agent, provider, running, enqueue):
    turns = [enqueue(text) for text in "abc"]
    assert agent.ask("beside", conversation="other") == "OK"
    assert len(provider.requests) == 2

    running[0].finish("lo")
    assert [turn.text() for turn in turns] == ["OK"] * 3
    expected = ["first", "Hello", "a", "OK", "b", "OK", "c", "OK"]
    assert controller.history().texts() == expected
    assert [text for _, text in provider.last.dialogue] == expected[:-1]


def test_a_turn_that_answers_open_calls_goes_first(controller, running, enqueue):
    turns = [enqueue("unrelated"), enqueue(result("t1", "README"))]
    running[0].finish(ToolCall("bash", {}, id="t1"))
    assert [turn.text() for turn in turns] == ["OK"] * 2
    assert controller.history().texts() == ["first", "Hel", "README", "OK", "unrelated", "OK"]


def test_a_waiting_turn_whose_agent_leaves_is_never_run(agent, provider, running, enqueue):
    enqueue("abandoned").hang_up()
    last = enqueue("wanted")
    running[0].finish("lo")
    last.complete()
    assert [request.dialogue[-1][1] for request in provider.requests] == ["first", "wanted"]


def test_a_full_queue_refuses_only_its_own_conversation(controller, agent, running, enqueue):
    controller.reload({"turns.max_queued": 2})
    turns = [enqueue("a"), enqueue("b")]
    status = agent.start("c").status()
    assert status.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert "max_queued" in status.details()
    assert agent.ask("beside", conversation="other") == "OK"

    running[0].finish("lo")
    turns[-1].complete()
    assert "c" not in controller.history().texts()


def test_open_turns_are_limited_over_all_conversations(controller, agent, running):
    controller.reload({"turns.max_open": 1})
    status = agent.start("hi", conversation="other").status()
    assert status.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and "max_open" in status.details()
    running[0].finish("lo")
    running[1].complete()
    assert agent.ask("hi", conversation="other") == "OK"


def test_a_models_concurrency_holds_further_turns_back(sandbox, provider):
    controller = sandbox.controller(provider, {"models.0.concurrency": 1}).start()
    agent = controller.agent()
    reply = provider.hold("Hel")
    first = agent.start("one")
    first.next_delta()
    second = agent.start("two", conversation="other")
    controller.log.wait(r"other\.ndjson: line 2 has hash")
    reply.send("lo")
    first.next_delta()
    assert len(provider.requests) == 1
    reply.finish()
    assert second.text() == "OK"


def test_an_agent_that_does_not_read_holds_up_no_other(controller, provider):
    reply = provider.hold(*["x" * 65536] * 128)
    slow = controller.agent().start("flood", conversation="slow")
    reply.wait_request()
    assert controller.agent().ask("hi") == "OK"
    slow.hang_up()
    reply.wait_hang_up()
