"""A turn that goes well."""

import pytest

from fakes.script import Finish, Ping, Thinking, Usage
from harness import every_provider
from harness.contract import BASH_SCHEMA, pb, tool


@every_provider
def test_the_first_delta_arrives_while_the_provider_is_still_writing(controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("Say hello", system="Be brief")
    assert turn.next_delta() == "Hel"
    reply.send("lo")
    assert turn.next_delta() == "lo"
    reply.finish()

    assert turn.complete().stop_reason == pb.END_TURN
    assert turn.text() == "Hello"
    request = provider.last
    assert request.model == provider.dialect.model
    assert request.max_tokens == (8192 if request.model == "gpt-4o" else 32_000)
    assert (request.system, request.dialogue) == ("Be brief", [("user", "Say hello")])
    assert controller.history().texts() == ["Say hello", "Hello"]


@every_provider
def test_fifty_conversations_stream_at_once_through_one_job(controller, agent, provider):
    names = [f"c{i}" for i in range(50)]
    replies = [provider.hold(f"{name} ", when=name) for name in names]
    turns = [agent.start(name, conversation=name) for name in names]
    assert [turn.next_delta() for turn in turns] == [f"{name} " for name in names]

    for reply in replies:
        reply.finish("done")
    for name, turn in zip(names, turns):
        assert turn.text() == f"{name} done"
        assert controller.history(name).texts() == [name, f"{name} done"]
    assert len(controller.job_pids()) == 1


@every_provider
def test_after_a_restart_the_request_holds_history_system_and_tools(controller, agent, provider):
    provider.reply("Hello")
    agent.ask("one", system="Be brief", tools=[tool()])
    controller.restart().ask("two")
    assert provider.last.dialogue == [("user", "one"), ("assistant", "Hello"), ("user", "two")]
    assert provider.last.system == "Be brief"
    assert provider.last.tools == [("bash", "Runs a command", BASH_SCHEMA)]


def test_system_and_tools_are_kept_per_conversation_until_replaced(agent, provider):
    def sent(**fields):
        agent.ask("hi", **fields)
        return provider.last.system, [name for name, _, _ in provider.last.tools]

    assert sent(system="first", tools=[tool("a")]) == ("first", ["a"])
    assert sent(conversation="other") == ("", [])
    assert sent(system="second") == ("second", ["a"])
    assert sent(tools=[tool("c"), tool("b")]) == ("second", ["c", "b"])
    assert sent(system="") == ("", ["c", "b"])


def test_an_idle_conversation_leaves_memory_and_comes_back(controller, agent, provider):
    controller.reload({"history.idle_timeout": 0.05})
    agent.ask("one", system="Be brief")
    controller.log.wait('conversation "default": left memory')
    agent.ask("two")
    assert (provider.last.system, len(provider.last.dialogue)) == ("Be brief", 3)


@every_provider
def test_usage_reaches_the_agent_and_the_log(controller, agent, provider):
    provider.reply("Hello", usage=Usage(input=1000, output=70, cached=600))
    expected = {"input_tokens": 1000, "output_tokens": 70, "cached_input_tokens": 600}
    assert agent.start("hi").complete().usage == pb.Usage(**expected)
    assert controller.history().records()[-1]["usage"] == expected


@every_provider
def test_an_answer_that_reaches_the_token_limit_says_so(agent, provider):
    provider.reply("Hel", Finish("max_tokens"))
    turn = agent.start("hi")
    assert (turn.complete().stop_reason, turn.text()) == (pb.MAX_TOKENS, "Hel")


@every_provider
def test_text_stays_text(controller, agent, provider):
    text = '"q" \\ \n\r\t\x1b[2J\x7f %s%n </script> \u2028 \ufeff é 🟥\n\ndata: [DONE]'
    provider.reply(text)
    assert agent.ask(text, system=text) == text
    controller.restart().ask("again")
    assert provider.last.system == text
    assert provider.last.dialogue[:2] == [("user", text), ("assistant", text)]


@every_provider
def test_a_long_answer_arrives_whole_and_in_order(agent, provider):
    pieces = [f"{i} " for i in range(2000)] + ["x" * 5_000_000]
    provider.reply(*pieces)
    turn = agent.start("hi")
    assert turn.text() == turn.streamed == "".join(pieces)


@every_provider
def test_thinking_and_pings_are_not_shown_to_the_agent(agent, provider):
    provider.reply(Ping(), Thinking("private"), Ping(), "Hello")
    turn = agent.start("hi")
    assert turn.text() == turn.streamed == "Hello"
    assert turn.complete().provider_state_json == ""


@every_provider
@pytest.mark.parametrize("steps", [[], [" \n"]], ids=["empty", "blank"])
def test_an_answer_without_text_does_not_end_the_conversation(agent, provider, steps):
    provider.reply(*steps)
    assert agent.start("one").complete().stop_reason == pb.END_TURN
    assert agent.ask("two") == "OK"


def test_anthropic_requests_carry_a_cache_mark_at_their_end(agent, provider):
    for text in ("one", "two", "three", "four", "five"):
        agent.ask(text, system="Be brief", tools=[tool()])
    body = provider.last.body
    assert "cache_control" in body or "cache_control" in body["messages"][-1]["content"][-1]


def test_echo_repeats_the_message_with_no_model_and_no_key(sandbox):
    turn = sandbox.controller().start().agent().start("Is anybody there?")
    assert turn.text() == turn.streamed == "Is anybody there?"
