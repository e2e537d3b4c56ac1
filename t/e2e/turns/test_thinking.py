"""A model gets its own thinking back, as it made it, and no other model gets it."""

import json

import pytest

from fakes.dialect import data_event
from fakes.openai import OpenAI
from fakes.script import Finish, HttpError, Raw, Thinking, ToolCall, Usage
from harness import openai_only
from harness.contract import pb, result, tool
from harness.process import run

BAD_SIGNATURE = HttpError(400, "messages.1.content.0: Invalid `signature` in `thinking` block")
LS = ToolCall("bash", {"command": "ls"})


def thoughts(provider):
    """The fake has checked each one's signature, and all that precedes it."""
    return [item[1] for item in provider.last.dialogue if item[0] == "thinking"]


def think(agent, provider, thought, /, *messages, then=("Hi",), **fields):
    provider.reply(Thinking(thought), *then)
    return agent.start(*messages, **fields).complete()


def outputs(complete):
    return [result(call.id, "README") for call in complete.tool_calls]


def test_each_step_of_a_tool_loop_gets_all_earlier_thinking(controller, agent, provider):
    made = ['é "quoted"\n\\ \0 🙂', "", " \n"]
    messages = ["go"]
    for count, thought in enumerate(made):
        steps = "Looking. ", LS, LS
        complete = think(agent, provider, thought, *messages, then=steps, tools=[tool()])
        assert thoughts(provider) == made[:count] and complete.provider_state_json == ""
        messages, agent = outputs(complete), controller.restart()
    think(agent, provider, "done", *messages)
    agent.ask("next")
    assert thoughts(provider) == made + ["done"]


def test_a_replayed_answer_does_not_show_the_agent_its_thinking(controller, agent, provider):
    first = think(agent, provider, "a secret plan", "one", request_id="r1")
    turn = controller.restart().start("one", request_id="r1")
    assert turn.complete() == first and "secret" not in str(turn.events)
    assert "a secret plan" in json.dumps(controller.history().records()[-1]["provider_state"])


def test_a_model_that_returns_finds_its_own_thinking_alone(controller, agent, provider):
    first, second = provider.dialect.model, "claude-opus-5-5"
    for name, thought, expected in [
        (first, "a", []), (second, "b", []), (first, "c", ["a"]), (second, "d", ["b"]),
        (first, "e", ["a", "c"]),
    ]:
        controller.credentials().set("model", name)
        think(agent, provider, thought, "go")
        assert thoughts(provider) == expected


def test_thinking_goes_only_with_the_system_prompt_that_it_followed(agent, provider):
    complete = think(agent, provider, "a", "go", then=[LS], system="first", tools=[tool()])
    think(agent, provider, "b", *outputs(complete), system="second")
    assert thoughts(provider) == []
    think(agent, provider, "c", "more")
    assert thoughts(provider) == ["b"]
    agent.ask("back", system="first")
    assert thoughts(provider) == ["a"]


def test_the_router_and_the_names_of_agents_break_no_signature(agent, provider):
    think(agent, provider, "a", "one", agent="coder", tools=[tool()], system="Work")
    think(agent, provider, "pick", "two", agent="router", system="Pick")
    assert thoughts(provider) == []
    complete = think(agent, provider, "b", agent="writer", then=["Looking.", LS])
    assert thoughts(provider) == ["a"]
    # From here the first answer has a name, so what followed it without one is no longer valid.
    complete = think(agent, provider, "c", *outputs(complete), agent="writer", then=["Again.", LS])
    assert thoughts(provider) == ["a"]
    agent.ask(*outputs(complete), agent="writer")
    assert thoughts(provider) == ["a", "c"]
    assert ("assistant", "[writer]: Again.") in provider.last.dialogue


def test_thinking_from_before_a_move_of_the_window_is_left_out(controller, agent, provider):
    think(agent, provider, "a", "word" * 20_000)
    provider.reply(Thinking("b"), "Kept", usage=Usage(20_000))
    agent.ask("two")
    controller.reload({"models.0.context_tokens": 10_000})
    think(agent, provider, "c", "three")
    assert ("assistant", "Kept") in provider.last.dialogue and thoughts(provider) == []
    agent.ask("four")
    assert thoughts(provider) == ["c"]


def test_thinking_that_led_to_a_half_written_call_breaks_no_signature(agent, provider):
    steps = "Hm.", Thinking("b"), ToolCall("bash", '{"comm'), Finish("max_tokens")
    think(agent, provider, "a", "go", then=steps, tools=[tool()])
    agent.ask("go on")
    assert provider.last.dialogue[1:-1] == [("thinking", "a"), ("assistant", "Hm.")]


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
def test_refused_thinking_is_left_out_from_the_next_turn_on(controller, agent, provider, restarts):
    think(agent, provider, "a", "one")
    complete = think(agent, provider, "b", "two", then=[LS], tools=[tool()])
    provider.reply(BAD_SIGNATURE)
    error = agent.start(*outputs(complete)).error()
    assert (error.code, error.kind) == (400, pb.TurnError.THINKING)
    assert error.message == BAD_SIGNATURE.message and len(provider.requests) == 3
    refused = provider.last.dialogue
    assert ("thinking", "b") in refused

    agent = controller.restart() if restarts else agent
    think(agent, provider, "c")
    assert provider.last.dialogue == [item for item in refused if item[0] != "thinking"]
    agent.ask("next")
    assert thoughts(provider) == ["c"]


def test_chat_gets_past_a_signature_that_is_no_longer_valid(controller, agent, provider):
    think(agent, provider, "a plan", "one")
    controller.quit()
    history = controller.history()
    history.write(history.read().replace(b"a plan", b"a plot"))
    done = run("chat", "--controller", controller.start().address, "two")
    assert (done.returncode, done.stdout, done.stderr) == (0, "OK\n", "")
    assert "Invalid `signature`" in provider.refusals.pop().message
    assert provider.last.dialogue == [("user", "one"), ("assistant", "Hi"), ("user", "two")]


DETAIL = {"type": "reasoning.text", "index": 0}
SEALED = {"type": "reasoning.encrypted", "data": "c2VhbGVk", "index": 1}

# The member that compatible servers put reasoning in, its fragments, and the whole.
REASONING = {
    "reasoning_content": (["I will ", 'list "é".\n'], 'I will list "é".\n'),
    "reasoning_details": (
        [[DETAIL | {"text": "I will "}], [DETAIL | {"text": "list.", "signature": "s"}, SEALED]],
        [DETAIL | {"text": "I will list.", "signature": "s"}, SEALED],
    ),
}


class Reasoner(OpenAI):
    """Takes the members that OpenAI itself refuses, and leaves the rest to its rules."""

    def check(self, headers, raw, *rest):
        body = json.loads(raw)
        plain = [
            {name: value for name, value in message.items() if name not in REASONING}
            for message in body["messages"]
        ]
        super().check(headers, json.dumps(body | {"messages": plain}).encode(), *rest)
        return body


@pytest.fixture(params=REASONING)
def reasoned(request, agent, provider):
    """Runs a turn that reasons and calls a tool. Gives the member, its value and the results."""
    provider.dialect = Reasoner()
    fragments, whole = REASONING[request.param]
    chunks = [{"choices": [{"delta": {request.param: fragment}}]} for fragment in fragments]
    provider.reply(Raw(b"".join(map(data_event, chunks))), LS)
    turn = agent.start("go", tools=[tool()])
    results = outputs(turn.complete())
    assert "I will" not in str(turn.events)
    return request.param, whole, results


def answer_sent(provider):
    return next(m for m in provider.last.body["messages"] if m["role"] == "assistant")


@openai_only
def test_reasoning_goes_back_to_its_own_model_alone(controller, provider, reasoned):
    member, whole, results = reasoned
    agent = controller.restart()
    agent.ask(*results)
    assert answer_sent(provider)[member] == whole
    controller.credentials().set("model", "gpt-4.1")
    agent.ask("next")
    assert member not in answer_sent(provider)
    controller.credentials().point_at(provider)
    agent.ask("back", system="Text is not bound to a prompt")
    assert answer_sent(provider)[member] == whole


@openai_only
def test_reasoning_that_a_server_refuses_is_left_out(agent, provider, reasoned):
    member, _, results = reasoned
    provider.dialect = OpenAI()
    assert agent.start(*results).error().kind == pb.TurnError.THINKING
    assert member in provider.refusals.pop().message
    assert agent.ask() == "OK"
    assert [item[0] for item in provider.last.dialogue] == ["user", "call", "result"]
