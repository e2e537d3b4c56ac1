"""Several agents in one conversation, and the router that picks among them."""

import pytest

from fakes.script import HttpError, ToolCall
from harness import every_provider
from harness.contract import blocks, pb, result, tool
from harness.notes import REMOVED_NOTE
from harness.sandbox import model


def say(agent, provider, name, answer, *messages, **fields):
    provider.reply(answer)
    turn = agent.start(*messages, agent=name, **fields)
    assert turn.text() == turn.streamed == answer


def answers_sent(provider):
    return [item[1] for item in provider.last.dialogue if item[0] == "assistant"]


@every_provider
def test_names_are_sent_once_two_agents_have_spoken(controller, agent, provider):
    say(agent, provider, "coder", "A", "one")
    say(agent, provider, None, "B", "two")
    say(agent, provider, "coder", "C", "three")
    say(agent, provider, "writer", "D", "four")
    assert answers_sent(provider) == ["A", "B", "C"]
    say(agent, provider, "coder", "E", "five")
    assert answers_sent(provider) == ["[coder]: A", "B", "[coder]: C", "[writer]: D"]

    controller.restart().ask("six")
    assert answers_sent(provider) == ["[coder]: A", "B", "[coder]: C", "[writer]: D", "[coder]: E"]
    assert controller.history().texts()[1::2] == ["A", "B", "C", "D", "E", "OK"]
    speakers = [r.get("agent") for r in controller.history().records() if "usage" in r]
    assert speakers == ["coder", None, "coder", "writer", "coder", None]


@every_provider
def test_a_name_goes_before_the_first_text_only(agent, provider):
    provider.reply(ToolCall("bash", {}, id="t1"))
    agent.ask("go", agent="coder", tools=[tool()])
    told = pb.Message(role="assistant", agent="writer", content=blocks("\n", "A", "B"))
    agent.ask(result("t1", "done"), told, "well?")
    assert [item[0] for item in provider.last.dialogue[:3]] == ["user", "call", "result"]
    assert "\n".join(answers_sent(provider)) == "[writer]: A\nB"


def test_agents_count_for_their_own_conversation_and_only_if_they_answered(agent, provider):
    say(agent, provider, "coder", "A", "one")
    say(agent, provider, "writer", "B", "one", conversation="other")
    provider.reply(HttpError(529, "Overloaded"))
    agent.start("two", agent="writer").error()
    agent.ask(agent="coder")
    assert answers_sent(provider) == ["A"]


def test_names_stay_when_the_other_agent_has_left_the_window(controller, agent, provider):
    controller.reload({"models.0.context_tokens": 1000})
    say(agent, provider, "writer", "A", "one")
    for text in "word" * 20_000, "two", "three":
        say(agent, provider, "coder", "B", text)
    before = answers_sent(provider)
    assert set(before) == {"[coder]: B"}
    controller.configure({"models.0.context_tokens": None})
    controller.restart().ask("last")
    assert answers_sent(provider) == before + ["[coder]: B"]


@every_provider
@pytest.mark.parametrize("conversation, file", [
    ("default", "router.ndjson"), ("team", "conversations/team.router.ndjson"),
])
def test_the_routers_answer_stays_out_of_the_history(
    controller, agent, provider, conversation, file
):
    for question, pick, answer in ("one", "Coder\n", "A"), ("two", "coder", "B"):
        say(agent, provider, "router", pick, question, conversation=conversation)
        asked = provider.last.dialogue
        say(agent, provider, "coder", answer, conversation=conversation)
        assert provider.last.dialogue == asked
        agent = controller.restart()
    # The router is not a second agent, so nothing has a name.
    assert asked == [("user", "one"), ("assistant", "A"), ("user", "two")]
    assert controller.history(conversation).texts() == ["one", "A", "two", "B"]

    picks = controller.history(conversation).router()
    assert picks.texts() == ["Coder\n", "coder"] and picks.chain_breaks() == []
    assert [(r["agent"], r["turn"]) for r in picks.records()] == [("router", 1), ("router", 3)]
    if not controller.database:
        assert list((controller.dir / "log").rglob("*router*")) == [controller.dir / "log" / file]


def test_the_routers_prompt_tools_and_model_are_its_own(sandbox, provider):
    small = sandbox.provider("openai")
    controller = sandbox.controller(provider, {"models": [model("main"), model("small")]})
    controller.credentials("small").point_at(small)
    agent = controller.start().agent()

    def setup(fake):
        return fake.last.system, [name for name, _, _ in fake.last.tools]

    agent.ask("one", agent="coder", system="Code", tools=[tool()])
    agent.ask("two", agent="router", system="Pick", model="small", tools=[tool("pick")])
    assert setup(small) == ("Pick", ["pick"])
    agent.ask(agent="coder")
    assert setup(provider) == ("Code", ["bash"])
    agent.ask("three", agent="router", system="Pick", model="small")
    assert setup(small) == ("Pick", [])
    agent.ask("four", agent="router", tools=[tool()])
    assert setup(provider) == ("Code", ["bash"])
    agent.ask("five", agent="router", system="Pick", model="small")

    controller.restart().ask(agent="coder")
    assert (setup(provider), provider.last.dialogue[-1]) == (("Code", ["bash"]), ("user", "five"))


@every_provider
def test_a_call_of_the_routers_leaves_none_open(controller, agent, provider):
    provider.reply(ToolCall("pick", {"agent": "coder"}))
    (call,) = agent.start("one", agent="router", tools=[tool("pick")]).complete().tool_calls
    assert controller.history().router().records()[0]["tool_calls"][0]["id"] == call.id
    agent.ask(agent="coder")
    assert (provider.last.dialogue, provider.last.tools) == ([("user", "one")], [])


@pytest.mark.parametrize("conversation", ["default", "team"])
def test_a_repeated_request_id_replays_the_routers_pick(controller, agent, provider, conversation):
    def route(agent):
        turn = agent.start("one", agent="router", request_id="r1", conversation=conversation)
        return turn.text(), turn.streamed

    provider.reply("coder")
    assert route(agent) == route(agent) == ("coder", "coder")
    say(agent, provider, "coder", "A", request_id="r2", conversation=conversation)
    before = controller.history(conversation).lines()
    assert route(agent) == route(controller.restart()) == ("coder", "coder")
    assert controller.agent().ask(agent="coder", request_id="r2", conversation=conversation) == "A"
    assert len(provider.requests) == 2 and controller.history(conversation).lines() == before


@pytest.mark.parametrize("request_id", ["", "r1"])
def test_a_failed_turn_of_the_router_runs_again_with_its_message_once(
    controller, agent, provider, request_id
):
    provider.reply(HttpError(529, "Overloaded"))
    assert agent.start("one", agent="router", request_id=request_id).error().code == 529
    say(controller.restart(), provider, "router", "coder", "one", request_id=request_id)
    assert provider.last.dialogue == [("user", "one")]
    assert controller.history().router().texts() == ["coder"]


def test_the_same_message_after_the_routers_answer_is_a_new_one(controller, agent, provider):
    say(agent, provider, "router", "nobody", "hello?")
    say(agent, provider, "router", "nobody", "hello?")
    say(controller.restart(), provider, "router", "coder", "hello?")
    assert provider.last.dialogue == [("user", "hello?")] * 3


def test_a_message_that_passed_the_router_and_is_then_refused_leaves(agent, provider):
    say(agent, provider, "router", "coder", "bad")
    provider.reply(HttpError(400, "Output blocked by content filtering policy"))
    assert agent.start(agent="coder").error().kind == pb.TurnError.INPUT
    agent.ask("good", agent="coder")
    assert provider.last.dialogue == [("user", REMOVED_NOTE), ("user", "good")]


def test_a_router_with_a_small_context_does_not_narrow_what_the_agents_see(sandbox, provider):
    models = [model("main"), model("small", context_tokens=500)]
    controller = sandbox.controller(provider, {"models": models})
    controller.credentials("small").point_at(provider)
    agent = controller.start().agent()
    say(agent, provider, "coder", "A", "word" * 2000)
    say(agent, provider, "router", "coder", "word" * 20_000, model="small")
    assert answers_sent(provider) == []
    say(agent, provider, "coder", "B")
    assert answers_sent(provider) == ["A"]
