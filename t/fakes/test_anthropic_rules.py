"""Each rule of the Anthropic checker fires, and lets the nearest valid request pass."""

import base64
import json

import pytest

from . import anthropic_rules as rules
from . import images
from .anthropic_thinking import sign
from .refusal import Refusal

HEADERS = {"x-api-key": "k", "anthropic-version": "2023-06-01", "content-type": "application/json"}
NEW_VERSION = {"anthropic-version": rules.NEW_VERSION}
OLD_MODEL = "claude-sonnet-4-5"
MARK = {"cache_control": {"type": "ephemeral"}}
TOOL = {"name": "bash", "input_schema": {"type": "object"}}
CALL = {"type": "tool_use", "id": "t1", "name": "bash", "input": {}}
RESULT = {"type": "tool_result", "tool_use_id": "t1", "content": "ok"}
DOCUMENT = {"type": "document", "source": {}}
BUDGET = {"type": "enabled", "budget_tokens": 1024}


def text(value, **members):
    return {"type": "text", "text": value, **members}


def image(data, media_type="image/png"):
    source = {"type": "base64", "media_type": media_type, "data": base64.b64encode(data).decode()}
    return {"type": "image", "source": source}


def request(*contents, **members):
    """The roles alternate, starting with the user."""
    messages = [
        {"role": ("user", "assistant")[i % 2], "content": content}
        for i, content in enumerate(contents or ["hi"])
    ]
    return {"model": "claude-sonnet-5-5", "max_tokens": 2000, "messages": messages, **members}


def check(body, headers=None):
    raw = body if isinstance(body, bytes) else json.dumps(body).encode()
    sent = {name: value for name, value in (HEADERS | (headers or {})).items() if value}
    return rules.check_request(sent, raw, "k")


def refusal(body, headers=None):
    with pytest.raises(Refusal) as caught:
        check(body, headers)
    return caught.value


VALID = [
    request("hi", [text("so"), CALL], [RESULT, text("and")], tools=[TOOL | MARK], system="s"),
    request("hi", [CALL], [RESULT | {"content": [image(images.png())]}]),
    request([text("a", **MARK)] * 4),
    request([image(images.GIF, "image/gif"), image(images.WEBP, "image/webp")]),
    request([image(images.JPEG, "image/jpeg"), image(images.png(8000, 1))]),
    request("hi", "Sure", model=OLD_MODEL, temperature=1, thinking=BUDGET),
    request("hi", [DOCUMENT], [text("a", citations=[{}])]),
    request(messages=[{"role": "user", "content": "a"}] * 2),
]
REFUSED = [
    ("not valid JSON", b'{"a":"\xff"}'),
    ("not valid JSON", request("\ud800")),
    ("max_tokens: Field required", {"model": OLD_MODEL, "messages": []}),
    ("maximum allowed number of output tokens", request(max_tokens=64_001)),
    ("Extra inputs", request(stream_options={})),
    ("Extra inputs", request([text("a", agent="x")])),
    ("`temperature` is not supported", request(temperature=1)),
    ("at least one message", request(messages=[])),
    ("at most 100000", request(*["a"] * 100_001)),
    ("Unexpected role", request(messages=[{"role": "tool", "content": "a"}])),
    ("first message", request(messages=[{"role": "assistant", "content": "a"}])),
    ("non-empty content", request("a", [], "b")),
    ("must be non-empty", request([text("")])),
    ("must be non-empty", request(system=[text("")])),
    ("must be non-empty", request("a", [CALL], [RESULT | {"content": [text("")]}])),
    ("non-whitespace", request(" \n")),
    ("cannot be empty if", request("a", [CALL], [RESULT | {"content": [], "is_error": True}])),
    ("immediately after: t1", request("a", [CALL], "b")),
    ("immediately after: t1", request("a", [CALL], [text("b"), RESULT])),
    ("unexpected `tool_use_id`", request([RESULT])),
    ("unexpected `tool_use_id`", request("a", [CALL], [RESULT, RESULT])),
    ("not allowed in user", request([CALL])),
    ("id: String should match", request("a", [CALL | {"id": "a:b"}], [RESULT])),
    ("ids must be unique", request("a", [CALL], [RESULT], [CALL], [RESULT])),
    ("input: Input has the wrong type", request("a", [CALL | {"input": None}], [RESULT])),
    ("name: String should match", request(tools=[TOOL | {"name": "a.b"}])),
    ("name: String should match", request(tools=[TOOL | {"name": "a" * 129}])),
    ("names must be unique", request(tools=[TOOL, TOOL])),
    ("should be 'object'", request(tools=[TOOL | {"input_schema": {}}])),
    ("top level", request(tools=[TOOL | {"input_schema": {"type": "object", "anyOf": []}}])),
    ("prefill", request("a", "b")),
    ("trailing whitespace", request("a", "b ", model=OLD_MODEL)),
    ("prompt is too long", request("word" * 200_001)),
    ("media_type", request([image(images.png(), "image/bmp")])),
    ("does not match", request([image(images.GIF)])),
    ("Could not process image", request([image(images.png()[:20])])),
    ("image exceeds", request([image(images.png(2900, 2900))])),
    ("8000 pixels", request([image(images.png(8001, 1))])),
    ("2000 pixels", request([image(images.png(1, 2001))] * 21)),
    ("too many images", request([image(images.png())] * 101)),
    ("maximum of 4", request([text("a", **MARK)] * 3, tools=[TOOL | MARK], **MARK)),
    ("'ephemeral'", request([text("a", cache_control={"type": "lasting"})])),
    ("ttl", request([text("a", cache_control={"type": "ephemeral", "ttl": "1d"})])),
    ("cache_control: Extra", request("a", [{"type": "redacted_thinking", **MARK}], "b")),
    ("signature: Field required", request("a", [{"type": "thinking", "thinking": "x"}], "b")),
    ("not supported for this model", request(thinking=BUDGET)),
    ("not supported for this model", request(thinking={"type": "disabled"})),
    ("budget_tokens", request(model=OLD_MODEL, thinking=BUDGET, max_tokens=1024)),
    ("start with a thinking", request("a", [CALL], [RESULT], model=OLD_MODEL, thinking=BUDGET)),
    ("When thinking is disabled", request(
        "a", [{"type": "redacted_thinking", "data": ""}, CALL], [RESULT],
        model=OLD_MODEL, thinking={"type": "disabled"},
    )),
    ("final block", request("a", [text("b"), {"type": "redacted_thinking", "data": ""}], "c")),
    ("block_binding", request(thinking={"type": "adaptive", "block_binding": {}})),
]


@pytest.mark.parametrize("body", VALID)
def test_a_valid_request_passes(body):
    assert check(body) == body


@pytest.mark.parametrize("wording, body", REFUSED, ids=[wording for wording, _ in REFUSED])
def test_a_bad_body_gets_400(wording, body):
    refused = refusal(body)
    assert refused.status == 400 and wording in refused.message


@pytest.mark.parametrize("status, body, headers", [
    (401, request(), {"x-api-key": "other"}),
    (401, request(), {"x-api-key": None}),
    (401, request(), {"authorization": "Bearer k"}),
    (400, request(), {"anthropic-version": None}),
    (400, request(), {"anthropic-version": "2020-01-01"}),
    (400, request(), {"content-type": "text/plain"}),
    (400, request(model=OLD_MODEL, top_k=1), NEW_VERSION),
    (400, request("a", [DOCUMENT], "b"), NEW_VERSION),
    (400, request([text("a", citations=[{}])]), NEW_VERSION),
    (404, request(model="claude-sonnet-4-20250514"), {}),
])
def test_headers_and_model_decide_the_status(status, body, headers):
    assert refusal(body, headers).status == status


@pytest.mark.parametrize("beta, body", [
    (rules.CONTEXT_BETA, request(context_management={})),
    (rules.TOOL_SEARCH_BETA, request(tools=[TOOL | {"defer_loading": True}])),
    (rules.SYSTEM_MESSAGE_BETA, request(messages=[
        {"role": "user", "content": "a"}, {"role": "system", "content": "b"},
    ])),
])
def test_a_beta_feature_needs_its_header(beta, body):
    assert check(body, {"anthropic-beta": f"other, {beta}"}) == body
    assert refusal(body, {"anthropic-beta": "other"}).status == 400


def test_the_key_may_come_as_a_bearer_token():
    assert check(request(), {"x-api-key": None, "authorization": "Bearer k"})


def test_a_huge_body_gets_413():
    assert refusal(bytes(rules.MAX_BODY + 1)).status == 413


def thought():
    block = {"type": "thinking", "thinking": "hm"}
    return block | {"signature": sign(request("hi", system="s", tools=[TOOL]), [], block)}


def replay(first="hi", answer=None, **members):
    members = {"system": "s", "tools": [TOOL]} | members
    return request(first, answer or [thought(), CALL], [RESULT], **members)


def test_thinking_may_be_replayed_with_other_cache_marks():
    assert check(replay([text("hi", **MARK)], system=[text("s", **MARK)], tools=[TOOL | MARK]))


@pytest.mark.parametrize("change", [{"thinking": "hmm"}, {"signature": ""}])
def test_altered_thinking_is_refused(change):
    assert "Invalid `signature`" in refusal(replay(answer=[thought() | change, CALL])).message


@pytest.mark.parametrize("body", [
    replay("[main]: hi"), replay(system="t"), replay(tools=[]),
    replay(answer=[text("a"), thought(), CALL]),
])
def test_thinking_is_bound_to_its_prefix(body):
    assert "bound to a different conversation" in refusal(body).message
    assert check(body | {"model": "claude-opus-5-5"}), "another model drops the block"
    thinking = {"type": "adaptive", "block_binding": {"prefix_mismatch_behavior": "drop_block"}}
    assert check(body | {"thinking": thinking}, {"anthropic-beta": rules.BINDING_BETA})
