"""Each rule of the OpenAI checker fires, and lets the nearest valid request pass."""

import base64
import json

import pytest

from . import images
from .openai_rules import check_request
from .refusal import Refusal

USER = {"role": "user", "content": "hi"}
RESULT = {"role": "tool", "tool_call_id": "c1", "content": "ok"}


def tool(name="bash", **members):
    return {"type": "function", "function": {"name": name, **members}}


def call(call_id="c1", arguments="{}"):
    return {"role": "assistant", "tool_calls": [tool(arguments=arguments) | {"id": call_id}]}


def picture(data):
    url = "data:image/png;base64," + base64.b64encode(data).decode()
    return {"content": [{"type": "image_url", "image_url": {"url": url}}]}


def request(*messages, **members):
    return {"model": "gpt-4o", "messages": list(messages or [USER]), **members}


def check(body, key="k"):
    headers = {"authorization": f"Bearer {key}", "content-type": "application/json"}
    return check_request(headers, json.dumps(body).encode(), "k")


REFUSED = [
    (404, "does not exist", request(model="gpt-0")),
    (400, "could not parse", request(USER | {"content": "\ud800"})),
    (400, "system: Extra inputs", request(system="s")),
    (400, "only allowed when 'stream'", request(stream_options={"include_usage": True})),
    (400, "Use 'max_completion_tokens'", request(model="o3", max_tokens=5)),
    (400, "Setting 'max_tokens' and", request(max_tokens=5, max_completion_tokens=5)),
    (400, "out of range", request(max_completion_tokens=16_385)),
    (400, "'tools': empty array", request(tools=[])),
    (400, "array too long", request(tools=[tool(f"t{i}") for i in range(129)])),
    (400, "does not match pattern", request(tools=[tool("a.b")])),
    (400, "does not match pattern", request(tools=[tool("a" * 65)])),
    (400, "Invalid schema", request(tools=[tool(parameters={"type": "string"})])),
    (400, "'messages': empty array", request(messages=[])),
    (400, "role': 'model'", request(USER | {"role": "model"})),
    (400, "content: Field required", request(USER, {"role": "assistant"})),
    (400, "content': empty array", request(USER | {"content": []})),
    (400, "tool_calls': empty array", request(USER, call() | {"tool_calls": []})),
    (400, "1 to 40 characters", request(USER, call("c" * 41))),
    (400, "arguments: Input has the wrong type", request(USER, call(arguments={}), RESULT)),
    (400, "did not have response messages: c1", request(USER, call(), USER, RESULT)),
    (400, "did not have response messages: c1", request(USER, call())),
    (400, "must be a response to", request(USER, RESULT)),
    (400, "is_error: Extra inputs", request(USER, call(), RESULT | {"is_error": True})),
    (400, "only allowed for role 'user'", request(USER, call(), RESULT | picture(images.png()))),
    (400, "unsupported image", request(USER | picture(b"text"))),
    (400, "maximum context length", request(USER | {"content": "word" * 128_001})),
]


def test_a_valid_request_passes():
    body = request(
        USER | picture(images.png()), call("c1", "not JSON"), RESULT, tools=[tool("a" * 64)],
        model="o3", max_completion_tokens=5, stream=True, stream_options={"include_usage": True},
    )
    assert check(body) == body


def test_a_wrong_key_gets_401():
    with pytest.raises(Refusal) as caught:
        check(request(), key="other")
    assert (caught.value.status, caught.value.code) == (401, "invalid_api_key")


@pytest.mark.parametrize("status, wording, body", REFUSED, ids=[case[1] for case in REFUSED])
def test_a_bad_body_is_refused(status, wording, body):
    with pytest.raises(Refusal, match=wording) as caught:
        check(body)
    assert caught.value.status == status
