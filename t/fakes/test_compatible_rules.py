"""Each rule of the compatible servers and of schemas fires, and the nearest good request passes."""

import json

import pytest

from .compatible import SERVERS
from .provider import DIALECTS
from .refusal import Refusal

USER = {"role": "user", "content": "hi"}
ANSWER = {"role": "assistant", "content": "hello"}


def round_of(call_id="a1b2c3d4e", **members):
    call = {"type": "function", "id": call_id, "function": {"name": "f", "arguments": "{}"}}
    return [USER, {"role": "assistant", "content": "", "tool_calls": [call], **members},
            {"role": "tool", "tool_call_id": call_id, "content": "ok"}]


def tools(*schemas, description="Does it."):
    return {"tools": [
        {"type": "function", "function": {"name": "f", "description": description, "parameters": s}}
        for s in schemas
    ]}


def having(schema, name="a"):
    return {"type": "object", "properties": {name: schema}}


def taking(schema, name="a"):
    return tools(having(schema, name))


def check(server, members):
    dialect = (SERVERS | DIALECTS)[server]
    body = {"model": dialect.model, "messages": [USER], "max_tokens": 9, "stream": True} | members
    headers = {"content-type": "application/json", "anthropic-version": "2023-06-01"}
    if server == "azure":
        del body["max_tokens"]
    headers |= {"azure": {"api-key": "k"}, "anthropic": {"x-api-key": "k"}}.get(
        server, {"authorization": "Bearer k"})
    dialect.check(headers, json.dumps(body).encode(), "k", dialect.path)


def for_anthropic(schema, name="a"):
    return {"tools": [{"name": "f", "input_schema": having(schema, name)}]}


STRING = {"type": "string"}
# The server, its words, what it refuses, and what it takes instead.
RULES = [
    ("openai", "missing properties", tools({"type": "object"}), taking({"type": "object"})),
    ("openai", "missing items", taking({"type": "array"}), taking({"type": "array", "items": {}})),
    ("openai", "not a 'regex'", taking({"pattern": r"\p{L}"}), taking({"pattern": r"\w"})),
    ("openai", "top level", tools(having({}) | {"not": {}}), taking({"not": {}})),
    ("openai", "'required'", taking({"required": True}), taking({"required": []})),
    ("openai", "'type'", taking({"type": "int"}), taking({"type": ["integer", "null"]})),
    ("openai", "'items'", taking({"items": [STRING]}), taking({"prefixItems": [STRING]})),
    ("anthropic", "Property keys", for_anthropic({}, "ids[]"), for_anthropic({}, "a.b")),
    ("anthropic", "draft 2020-12", for_anthropic({"exclusiveMinimum": True}),
     for_anthropic({"exclusiveMinimum": 0})),
    ("azure", "string too long", tools(having({}), description="d" * 1025),
     tools(having({}), description="d" * 1024)),
    ("openrouter", "Property keys", taking({}, "ids[]"), taking({}, "ids")),
    ("deepseek", "'required'", taking({"required": None}), taking({"default": None})),
    ("deepseek", "must be unique", tools(having({}), having({})), taking({})),
    ("groq", "reasoning_content", {"messages": round_of(reasoning_content="")},
     {"messages": round_of(reasoning="plan")}),
    ("groq", "must be a string",
     {"messages": [{"role": "system", "content": [{"type": "text", "text": "s"}]}, USER]},
     {"messages": [{"role": "system", "content": "s"}, USER]}),
    ("groq", "ref not found", taking({"$ref": "#/$defs/x"}), taking({"$ref": "#"})),
    ("groq", "not valid regex", taking({"pattern": "(?!a)"}), taking({"pattern": "(?:a)"})),
    ("mistral on vllm", "length of 9", {"messages": round_of("call_0123")},
     {"messages": round_of()}),
    ("mistral on vllm", "'user' after role 'tool'", {"messages": [*round_of(), USER]},
     {"messages": [*round_of(), ANSWER, USER]}),
    ("mistral on vllm", "Expected last role", {"messages": [USER, ANSWER]}, {}),
    ("mistral on vllm", "either content or", {"messages": [USER, ANSWER | {"content": ""}, USER]},
     {"messages": [USER, ANSWER, USER]}),
    ("mistral", "Extra inputs", {"stream_options": {"include_usage": True}}, {"random_seed": 1}),
    ("strictest", "must alternate", {"messages": [USER, USER]}, {}),
    ("strictest", "must alternate", {"messages": [{"role": "system", "content": "s"}, USER]}, {}),
    ("strictest", "must be a string", {"messages": round_of(content=None)},
     {"messages": round_of()}),
    ("strictest", "Unsupported schema", taking(STRING | {"format": "uri"}), taking(STRING)),
]


@pytest.mark.parametrize("server, wording, bad, good", RULES,
                         ids=[f"{rule[0]}: {rule[1]}" for rule in RULES])
def test_a_rule_refuses_only_what_breaks_it(server, wording, bad, good):
    check(server, good)
    with pytest.raises(Refusal, match=wording):
        check(server, bad)
