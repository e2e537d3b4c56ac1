"""A model's extra request settings."""

import json
import re

import pytest

from fakes.script import HttpError, Thinking, ToolCall
from harness import every_provider
from harness.contract import pb, result, tool

BUDGET = {"thinking": {"type": "enabled", "budget_tokens": 2048}}
SETTINGS = {
    "anthropic": {"thinking": {"type": "adaptive"}, "stop_sequences": ['"é\\']},
    "openai": {"temperature": 0.7, "store": False, "metadata": {"max_tokens": "inner"}},
    "responses": {"reasoning": {"effort": "low"}, "metadata": {"max_tokens": "inner"}},
    "gemini": {"safetySettings": [{"threshold": "OFF"}]},
}


def set_extra(controller, extra):
    controller.reload({"models.0.extra": extra})


def write_extra(sandbox, text):
    """Gives `extra` in the file's own syntax."""
    controller = sandbox.external_controller(changes={"models.0.extra": "HERE"})
    config = controller.config_path.read_bytes()
    controller.config_path.write_bytes(config.replace(b'"HERE"', text))
    return controller


@every_provider
@pytest.mark.parametrize("spell", [dict, json.dumps], ids=["group", "string"])
def test_the_settings_join_the_request_until_they_are_removed(controller, agent, provider, spell):
    settings = SETTINGS[provider.label]
    set_extra(controller, spell(settings))
    assert agent.ask("one") == "OK"
    assert {name: provider.last.body[name] for name in settings} == settings
    set_extra(controller, None)
    agent.ask("two")
    assert not provider.last.body.keys() & settings.keys()


@pytest.mark.parametrize("provider", ["gemini"], indirect=True)
@pytest.mark.parametrize("name", ["generationConfig", "generation_config"])
def test_geminis_generation_settings_join_the_token_limit(controller, agent, provider, name):
    set_extra(controller, {name: {"thinkingConfig": {"thinkingBudget": -1}}})
    agent.ask("hi")
    assert provider.last.body["generationConfig"] == {
        "maxOutputTokens": 32_000, "thinkingConfig": {"thinkingBudget": -1},
    }


def test_a_group_becomes_json(sandbox):
    group = b'{ a = [0.7, 0.30000000000000004]; b = (1, true, "x", {}); c = -5000000000L; }'
    controller = write_extra(sandbox, group).start()
    turn = controller.agent().start("hi")
    assert controller.stand_in_job().answer("OK").model_config.extra_json == (
        '{"a":[0.7,0.30000000000000004],"b":[1,true,"x",{}],"c":-5000000000}'
    )
    assert turn.text() == "OK"


MISTAKES = {
    '"model" in extra would replace the model': b'{ model = "m"; }',
    '"maxOutputTokens" in extra would': b"{ generationConfig = { maxOutputTokens = 1; }; }",
    '"seed" in extra is given twice': rb'"{\"seed\": 1, \"seed\": 2}"',
    "not valid JSON": b'"temperature = 1"',
    "must be a group, or a string": b"(1)",
    "write an L": b"{ seed = -5000000000; }",
    "not UTF-8": b'{ user = "\xff"; }',
    "longer than 8192 bytes": b"{ stop = [" + b'"x",' * 3000 + b'"x"]; }',
    "nested deeper": b"{ a = " + b"(" * 200 + b")" * 200 + b"; }",
}


@pytest.mark.parametrize("words", MISTAKES)
def test_checking_the_file_finds_a_bad_extra(sandbox, words):
    done = write_extra(sandbox, MISTAKES[words]).command("-t")
    assert done.returncode != 0
    assert re.search(rf"tightbeam\.conf:\d+: .*{words}", done.stderr)


@every_provider
def test_a_setting_that_the_provider_refuses_drops_no_message(controller, agent, provider):
    set_extra(controller, {"image_tool_prompt": 1})
    error = agent.start("hi").error()
    assert (error.code, error.kind) == (400, pb.TurnError.CONFIG)
    assert provider.refusals.pop().message in error.message
    set_extra(controller, None)
    agent.ask()
    assert provider.last.dialogue == [("user", "hi")]


def test_caching_that_is_asked_for_replaces_the_usual_marks(controller, agent, provider):
    set_extra(controller, {"cache_control": {"type": "ephemeral", "ttl": "1h"}})
    for text in "one", "two":
        agent.ask(text, system="Be brief", tools=[tool()])
    assert json.dumps(provider.last.body).count("cache_control") == 1


@pytest.fixture
def in_tool_loop(controller, agent, provider):
    """The model has thought within a budget, and then made the call "t1"."""
    controller.credentials().set("model", "claude-sonnet-4-6")
    set_extra(controller, BUDGET)
    provider.reply(Thinking("plan"), ToolCall("bash", id="t1"))
    agent.ask("go", system="first", tools=[tool()])


def thinking_sent(provider):
    """The setting, and whether any thinking was replayed."""
    return provider.last.body.get("thinking"), ("thinking", "plan") in provider.last.dialogue


def test_a_tool_loop_that_began_with_thinking_keeps_it(in_tool_loop, agent, provider):
    provider.reply(ToolCall("bash", id="t2"))
    for call_id in "t1", "t2":
        agent.ask(result(call_id, "ok"))
        assert thinking_sent(provider) == (BUDGET["thinking"], True)


@pytest.mark.parametrize("cause", ["model", "system prompt", "refusal"])
def test_a_tool_loop_with_no_thinking_to_replay_goes_on_without(
    in_tool_loop, controller, agent, provider, cause
):
    if cause == "model":
        controller.credentials().set("model", "claude-sonnet-4-5")
    elif cause == "refusal":
        provider.reply(HttpError(400, "Invalid `signature` in `thinking` block"))
        assert agent.start(result("t1", "ok")).error().kind == pb.TurnError.THINKING
    provider.reply(Thinking("plan"), ToolCall("bash", id="t2"))
    for call_id in "t1", "t2":
        agent.ask(result(call_id, "ok"), system="second" if cause == "system prompt" else None)
        assert thinking_sent(provider) == (None, False)
    agent.ask("next")
    assert provider.last.body["thinking"] == BUDGET["thinking"]


def test_thinking_can_be_turned_off_inside_a_tool_loop(in_tool_loop, controller, agent, provider):
    set_extra(controller, {"thinking": {"type": "disabled"}})
    agent.ask(result("t1", "ok"))
    assert thinking_sent(provider) == ({"type": "disabled"}, False)
