"""Tool calls and their results, in a form that each provider accepts."""

import itertools
import json

import pytest

from fakes.provider import DIALECTS
from fakes.script import Finish, Thinking, ToolCall
from harness import every_provider, openai_only
from harness.contract import pb, result, tool
from harness.sandbox import model

LS = {"command": "ls"}


def call_tools(agent, provider, *steps):
    provider.reply(*steps)
    complete = agent.start("go", tools=[tool()]).complete()
    assert complete.stop_reason == pb.TOOL_USE
    return complete.tool_calls


def results_sent(provider):
    return [item[1:] for item in provider.last.dialogue if item[0] == "result"]


@every_provider
def test_a_call_its_result_and_the_final_answer(controller, agent, provider):
    provider.reply("Looking.", ToolCall("bash", LS, id="t1"))
    turn = agent.start("What is here?", tools=[tool()])
    (call,) = turn.complete().tool_calls
    assert (turn.complete().stop_reason, turn.text()) == (pb.TOOL_USE, "Looking.")
    assert (call.id, call.name, json.loads(call.input_json)) == ("t1", "bash", LS)
    starts = [e.tool_use_start for e in turn.events if e.HasField("tool_use_start")]
    assert starts == [pb.ToolUseStart(id="t1", name="bash")]
    assert json.loads("".join(e.tool_use_input.partial_json for e in turn.events)) == LS

    assert agent.ask(result("t1", "README")) == "OK"
    assert provider.last.dialogue == [
        ("user", "What is here?"), ("assistant", "Looking."), ("call", "t1", "bash", LS),
        ("result", "t1", "README"),
    ]
    asked, answered = [r for r in controller.history().records() if "role" in r][1:3]
    assert asked["tool_calls"] == [{"id": "t1", "name": "bash", "input": LS}]
    assert asked["stop_reason"] == "tool_use"
    assert (answered["role"], answered["tool_call_id"]) == ("tool", "t1")


@every_provider
def test_results_are_sent_in_the_order_of_the_calls(agent, provider):
    call_tools(agent, provider, ToolCall("bash", LS, id="t1"), ToolCall("bash", LS, id="t2"))
    agent.ask(result("t2", "second"), "by the way", result("t1", "first"))
    assert results_sent(provider) == [("t1", "first"), ("t2", "second")]
    assert provider.last.dialogue[-1] == ("user", "by the way")


@every_provider
def test_a_call_without_arguments_and_a_result_without_text(agent, provider):
    (call,) = call_tools(agent, provider, ToolCall("bash"))
    assert call.input_json == "{}"
    assert agent.ask(result(call.id, "", is_error=True)) == "OK"
    assert len(results_sent(provider)) == 1


def test_the_error_flag_of_a_result_is_passed_on(agent, provider):
    (call,) = call_tools(agent, provider, ToolCall("bash", LS))
    agent.ask(result(call.id, "denied", is_error=True))
    assert provider.last.body["messages"][-1]["content"][0]["is_error"] is True


@every_provider
def test_an_unanswered_call_gets_an_error_result_and_a_late_one_becomes_text(agent, provider):
    call_tools(agent, provider, ToolCall("bash", LS, id="t1"))
    agent.ask("never mind")
    made_up = results_sent(provider)
    assert len(made_up) == 1

    agent.ask(result("t1", "README"))
    assert results_sent(provider) == made_up
    late = "".join(item[1] for item in provider.last.dialogue if item[0] == "user")
    assert "t1" in late and "README" in late


@every_provider
def test_a_half_written_call_is_never_handed_over(controller, agent, provider):
    provider.reply("Looking.", ToolCall("bash", '{"command": "rm -r /tm'), Finish("max_tokens"))
    complete = agent.start("go", tools=[tool()]).complete()
    assert (complete.stop_reason, list(complete.tool_calls)) == (pb.MAX_TOKENS, [])
    assert "tool_calls" not in controller.history().records()[-1]
    assert agent.ask("go on") == "OK"


@every_provider
def test_numbers_in_a_call_keep_their_spelling(controller, agent, provider):
    arguments = '{"big":123456789012345678901234567890,"exact":0.10}'
    (call,) = call_tools(agent, provider, ToolCall("bash", arguments))
    assert call.input_json == arguments
    controller.restart().ask(result(call.id, "ok"))
    assert provider.last.dialogue[1][3] == json.loads(arguments)


@every_provider
def test_a_tool_name_that_the_provider_forbids_is_mapped_both_ways(agent, provider):
    name = "files.read/" + "x" * 130
    reply = provider.hold()
    turn = agent.start("go", tools=[tool(name)])
    reply.finish(ToolCall(reply.wait_request().tools[0][0], LS))
    (call,) = turn.complete().tool_calls
    assert call.name == name
    assert agent.ask(result(call.id, "ok")) == "OK"


@openai_only
def test_calls_that_end_with_stop_and_lack_ids_are_still_calls(agent, provider):
    steps = ToolCall("bash", LS, id=""), ToolCall("bash", LS, id=""), Finish("stop")
    first, second = call_tools(agent, provider, *steps)
    assert first.id and second.id and first.id != second.id


@every_provider
def test_an_id_that_the_provider_repeats_does_not_end_the_conversation(agent, provider):
    (call,) = call_tools(agent, provider, ToolCall("bash", LS, id="call_0"))
    provider.reply(ToolCall("bash", LS, id="call_0"))
    (again,) = agent.start(result(call.id, "first")).complete().tool_calls
    agent.ask(result(again.id, "second"))
    assert [text for _, text in results_sent(provider)] == ["first", "second"]


def test_signed_thinking_is_replayed_whole_and_in_order(controller, agent, provider):
    steps = Thinking("plan"), "Looking.", Thinking(redacted=True), ToolCall("bash", LS)
    (call,) = call_tools(agent, provider, *steps)
    controller.restart().ask(result(call.id, "README"))
    blocks = provider.last.body["messages"][1]["content"]
    assert [b["type"] for b in blocks] == ["thinking", "text", "redacted_thinking", "tool_use"]


@pytest.mark.parametrize("first, second", list(itertools.permutations(DIALECTS, 2)))
def test_the_provider_may_change_inside_a_tool_loop(sandbox, first, second):
    before, after = sandbox.provider(first), sandbox.provider(second)
    controller = sandbox.controller(before, {"models": [model("main"), model("next")]})
    controller.credentials("next").point_at(after)
    agent = controller.start().agent()
    foreign_id = "toolu_" + "a" * 50 if first == "anthropic" else "functions.bash:0"
    (call,) = call_tools(agent, before, Thinking("plan"), ToolCall("bash", LS, id=foreign_id))

    assert agent.ask(result(call.id, "README"), model="next") == "OK"
    assert [item[0] for item in after.last.dialogue] == ["user", "call", "result"]


def test_thinking_goes_to_no_other_model_of_the_same_provider(controller, agent, provider):
    provider.reply(Thinking("plan"), "Hello")
    agent.ask("one")
    controller.credentials().set("model", "claude-opus-5-5")
    agent.ask("two")
    assert provider.last.dialogue == [("user", "one"), ("assistant", "Hello"), ("user", "two")]


def test_a_changed_system_prompt_does_not_end_a_conversation_with_thinking(agent, provider):
    provider.reply(Thinking("plan"), "Hello")
    agent.ask("one", system="first")
    ending = agent.start("two", system="second").ending()
    if ending.HasField("error"):
        assert ending.error.kind == pb.TurnError.THINKING
        assert "bound to a different conversation" in provider.refusals.pop().message
        agent.ask()
    assert (provider.last.system, provider.last.dialogue[-1]) == ("second", ("user", "two"))


def test_finish_closes_open_calls_without_calling_a_model(controller, agent, provider):
    call_tools(agent, provider, ToolCall("bash", LS, id="t1"))
    complete = agent.start(result("t1", "stopped"), finish=True).complete()
    assert (complete.stop_reason, list(complete.content)) == (pb.END_TURN, [])
    assert len(provider.requests) == 1
    assert controller.history().events("turn")[-1]["finish"] is True

    controller.restart().ask("next")
    assert provider.last.dialogue[-2:] == [("result", "t1", "stopped"), ("user", "next")]
