"""What a failed turn leaves in the history, and how an agent tries again."""

import pytest

from fakes.script import HttpError, ToolCall
from harness.contract import pb, result, tool
from harness.notes import REMOVED_NOTE

OVERLOADED = HttpError(529, "Overloaded")
REFUSED = HttpError(400, "Output blocked by content filtering policy")


@pytest.fixture(params=["running", "restarted"])
def later(request, controller, agent):
    """Gives the agent for the rest of a test: memory and the log must lead to the same."""
    return controller.restart if request.param == "restarted" else lambda: agent


def fail(agent, provider, *messages, error=OVERLOADED, **fields):
    provider.reply(error)
    return agent.start(*messages, **fields).error()


def test_a_turn_with_no_messages_retries_the_failed_one(agent, provider, later):
    fail(agent, provider, "hi", system="Be brief")
    assert later().ask() == "OK"
    assert (provider.last.system, provider.last.dialogue) == ("Be brief", [("user", "hi")])


def test_the_messages_of_a_failed_turn_stay(agent, provider, later):
    fail(agent, provider, "one")
    later().ask("two")
    assert provider.last.dialogue == [("user", "one"), ("user", "two")]


def test_the_same_messages_after_a_failure_are_not_doubled(agent, provider, later):
    fail(agent, provider, "one", "two")
    fail(agent, provider, "one", "two")
    later().ask("one", "two")
    assert provider.last.dialogue == [("user", "one"), ("user", "two")]


def test_the_same_message_after_an_answer_is_a_new_one(agent, provider):
    agent.ask("yes")
    agent.ask("yes")
    assert provider.last.dialogue == [("user", "yes"), ("assistant", "OK"), ("user", "yes")]


def test_a_repeated_request_id_replays_the_logged_answer(controller, agent, provider, later):
    provider.reply("Looking.", ToolCall("bash", {"command": "ls"}))
    first = agent.start("go", tools=[tool()], request_id="r1").complete()
    agent.ask("something else", request_id="r2")
    logged = controller.history().lines()

    assert later().start("go", tools=[tool()], request_id="r1").complete() == first
    assert len(provider.requests) == 2
    assert controller.history().lines() == logged


def test_a_repeated_request_id_runs_again_if_there_is_no_answer(agent, provider, later):
    fail(agent, provider, "hi", request_id="r1")
    assert later().ask("hi", request_id="r1") == "OK"
    assert provider.last.dialogue == [("user", "hi")]


def test_a_request_id_repeated_while_it_runs_is_answered_once(controller, agent, provider):
    reply = provider.hold("Hel")
    first = agent.start("hi", request_id="r1")
    first.next_delta()
    second = agent.start("hi", request_id="r1")
    controller.wait_queued(2)
    reply.finish("lo")
    assert first.text() == second.text() == "Hello"
    assert len(provider.requests) == 1


def test_a_request_id_belongs_to_its_conversation(agent, provider):
    provider.reply("first")
    assert agent.ask("hi", request_id="r1") == "first"
    assert agent.ask("hi", request_id="r1", conversation="other") == "OK"


def test_refused_content_leaves_the_history_but_not_the_log(controller, agent, provider, later):
    agent.ask("good", system="first", tools=[tool("a")])
    error = fail(agent, provider, "bad", error=REFUSED, system="second", tools=[tool("b")])
    assert (error.code, error.kind) == (400, pb.TurnError.INPUT)
    assert controller.history().outline()[-3:] == ["user", "failed", "dropped"]

    later().ask("next")
    assert provider.last.dialogue == [
        ("user", "good"), ("assistant", "OK"), ("user", REMOVED_NOTE), ("user", "next")]
    assert (provider.last.system, provider.last.tools[0][0]) == ("first", "a")
    assert "bad" in controller.history().texts()


def test_a_refused_result_is_rendered_as_having_run(agent, provider, later):
    provider.reply(ToolCall("bash", {}, id="t1"))
    agent.ask("go", tools=[tool()])
    fail(agent, provider, result("t1", "poison"), error=REFUSED)
    later().ask("next")
    kind, call_id, text = provider.last.dialogue[2]
    assert (kind, call_id) == ("result", "t1")
    assert "ran, but its output was refused" in text and "poison" not in text


def test_a_fault_of_the_settings_drops_no_message(controller, agent, provider):
    controller.credentials().set("max-tokens", "999999")
    error = agent.start("hi").error()
    assert (error.code, error.kind) == (400, pb.TurnError.CONFIG)
    assert provider.refusals.pop().message in error.message

    controller.credentials().set("max-tokens", None)
    agent.ask()
    assert provider.last.dialogue == [("user", "hi")]
