"""Strict servers take the first request, whatever the history and the tools hold."""

import json

import pytest

from fakes import images
from fakes.script import Thinking, ToolCall
from harness.contract import image, pb, result, tool, user
from harness.sandbox import model

BAD_SCHEMAS = [
    {"type": "object"},
    {"type": "object", "properties": {"ids[]": {"type": "array"}}, "required": ["ids[]"]},
    {"properties": {"n": {"type": "int", "required": True, "minimum": 0, "exclusiveMinimum": True},
                    "s": {"type": "string", "pattern": "(?<x>", "description": None},
                    "p": {"$ref": "#/definitions/gone"}}, "required": None},
]


def on(*servers):
    return pytest.mark.parametrize("provider", servers, indirect=True)


def taking(name, schema, description="Does it."):
    return pb.ToolDefinition(name=name, description=description, parameters_json=json.dumps(schema))


@on("mistral on vllm")
def test_mistral_takes_another_models_ids_and_a_message_after_a_result(sandbox, provider):
    before = sandbox.provider("openai")
    controller = sandbox.controller(before, {"models": [model("main"), model("next")]})
    controller.credentials("next").point_at(provider)
    agent = controller.start().agent()
    before.reply(ToolCall("bash", id="call_0123456789abcdef"))
    agent.ask("go", tools=[tool()])

    provider.reply(ToolCall("bash", id="Ab3dEf7hI"))
    agent.ask(result("call_0123456789abcdef", "ok"), user(image(images.png())), model="next")
    first = provider.last.dialogue
    assert agent.ask(result("Ab3dEf7hI", "ok")) == "OK"
    assert [item[0] for item in first] == ["user", "call", "result", "assistant", "image"]
    assert provider.last.dialogue[:len(first)] == first
    assert provider.last.dialogue[-1] == ("result", "Ab3dEf7hI", "ok")


@on("groq")
def test_a_model_distilled_from_deepseek_is_not_taken_for_it(agent, provider):
    provider.reply(Thinking("plan"), "Hello")
    agent.ask("hi")
    assert agent.ask("more") == "OK"
    assert "reasoning_content" not in provider.last.body["messages"][1]


@on("openai", "anthropic", "gemini", "azure", "groq", "deepseek", "openrouter", "mistral on vllm")
def test_bad_tools_do_not_stop_a_good_one(agent, provider):
    bad = [taking(f"bad{i}", schema, "long " * 300) for i, schema in enumerate(BAD_SCHEMAS)]
    assert agent.ask("hi", tools=[tool(), *bad]) == "OK"
    assert [name for name, _, _ in provider.last.tools] == ["bash", "bad0", "bad1", "bad2"]
    assert provider.last.tools[0][2] == json.loads(tool().parameters_json)


@on("anthropic", "openrouter")
def test_the_agent_never_sees_the_alias_of_a_property(agent, provider):
    agent.ask("hi", tools=[taking("get", BAD_SCHEMAS[1])])
    [alias] = provider.last.tools[0][2]["required"]
    provider.reply(Thinking("plan"), ToolCall("get", {alias: [1]}))
    [call] = agent.start("go").complete().tool_calls
    assert json.loads(call.input_json) == {"ids[]": [1]}

    assert agent.ask(result(call.id, "ok")) == "OK"
    assert provider.last.dialogue[-2] == ("call", call.id, "get", {alias: [1]})
