"""What Gemini's own API asks for, beyond the tests that run on every provider."""

import json

import pytest

from fakes import images
from fakes.dialect import data_event
from fakes.gemini_rules import NO_SIGNATURE, sign
from fakes.script import End, Finish, HttpError, Raw, Thinking, ToolCall, Usage
from harness.contract import image, pb, result, tool, user

pytestmark = pytest.mark.parametrize("provider", ["gemini"], indirect=True)
LS = {"command": "ls"}


def signed(provider, **part):
    return part | {"thoughtSignature": sign(provider.dialect.model, part)}


def parts_sent(provider, index):
    return provider.last.body["contents"][index]["parts"]


def test_each_signature_goes_back_on_its_part_and_an_id_only_if_it_was_given(
    controller, agent, provider
):
    provider.reply(
        Thinking("unsigned"), Thinking("signed", redacted=True), "Look", "ing.",
        ToolCall("bash", LS), ToolCall("bash", id="given"), "Done.",
    )
    first, second = agent.start("go", tools=[tool()]).complete().tool_calls
    assert first.id and second.id == "given"
    controller.restart().ask(result(second.id, "denied", is_error=True), result(first.id, "README"))
    assert parts_sent(provider, 1) == [
        signed(provider, text="signed", thought=True),
        {"text": "Looking."},
        signed(provider, functionCall={"name": "bash", "args": LS}),
        {"functionCall": {"name": "bash", "id": "given", "args": {}}},
        {"text": "Done."},
    ]
    assert [part["functionResponse"] for part in parts_sent(provider, 2)] == [
        {"name": "bash", "response": {"output": "README"}},
        {"name": "bash", "id": "given", "response": {"error": "denied"}},
    ]


def test_an_agents_name_stays_out_of_signed_text(agent, provider):
    part = signed(provider, text="Hello")
    provider.reply(Raw(data_event({"candidates": [{"content": {"parts": [part]}}]})))
    agent.ask("one", agent="a")
    agent.ask("two", agent="b")
    agent.ask("three", agent="a")
    assert parts_sent(provider, 1) == [{"text": "[a]: "}, part, signed(provider, text="")]
    assert parts_sent(provider, 3) == [{"text": "[b]: OK"}, signed(provider, text="")]


@pytest.mark.parametrize("cause", ["another model", "a refusal"])
def test_a_call_whose_signature_cannot_be_used_gets_the_placeholder(
    controller, agent, provider, cause
):
    provider.reply(ToolCall("bash", LS, id="t1"), ToolCall("bash", LS, id="t2"))
    agent.ask("go", tools=[tool()])
    if cause == "another model":
        controller.credentials().set("model", "models/gemini-flash-latest")
    else:
        provider.reply(HttpError(400, "Corrupted thought signature."))
        assert agent.start("well?").error().kind == pb.TurnError.THINKING
    agent.ask("go on")
    assert [p.get("thoughtSignature") for p in parts_sent(provider, 1)] == [NO_SIGNATURE, None]


def test_a_name_that_starts_with_a_digit_is_mapped_both_ways(agent, provider):
    reply = provider.hold()
    turn = agent.start("go", tools=[tool("7" * 64)])
    reply.finish(ToolCall(reply.wait_request().tools[0][0], LS))
    (call,) = turn.complete().tool_calls
    assert call.name == "7" * 64
    assert agent.ask(result(call.id, "ok")) == "OK"


def test_a_gif_becomes_a_note(agent, provider):
    agent.ask(user(image(images.GIF)))
    assert provider.last.dialogue == [("user", "[An image was left out: this model takes no GIF.]")]


def test_thoughts_count_as_output(agent, provider):
    provider.reply(Thinking("plan"), "Hello", usage=Usage(output=71, reasoning=35))
    assert agent.start("hi").complete().usage.output_tokens == 71


BLOCKED = Raw(data_event({"promptFeedback": {"blockReason": "OTHER"}})), End()


@pytest.mark.parametrize("steps, code, kind, words", [
    (BLOCKED, 400, "INPUT", "blocked the prompt (OTHER)"),
    (["Hel", Finish("SAFETY")], 400, "INPUT", "SAFETY"),
    (["Hel", Finish("RECITATION")], 502, "OTHER", "RECITATION"),
    ([ToolCall("bash", "not JSON")], 502, "OTHER", "MALFORMED_FUNCTION_CALL"),
    ([Finish("MISSING_THOUGHT_SIGNATURE")], 400, "THINKING", "SIGNATURE"),
    ([HttpError(400, "User location is not supported.", code="FAILED_PRECONDITION")],
     400, "CONFIG", "location"),
    ([HttpError(400, "* GenerateContentRequest.model: bad")], 400, "CONFIG", "model"),
    ([HttpError(400, "* GenerateContentRequest.contents[0]: bad")], 400, "OTHER", "contents"),
])
def test_each_bad_ending_has_its_kind(agent, provider, steps, code, kind, words):
    provider.reply(*steps)
    error = agent.start("hi").error()
    assert (error.code, pb.TurnError.Kind.Name(error.kind)) == (code, kind)
    assert words in error.message
    assert agent.ask("next") == "OK"
    assert (("user", "hi") in provider.last.dialogue) == (kind != "INPUT")


def test_a_rate_limit_has_its_delay_in_the_body(agent, provider):
    body = provider.dialect.error_body(429, "You exceeded your current quota", None)
    body["error"]["details"] = [{"violations": []}, {"retryDelay": "12.5s"}]
    provider.reply(HttpError(429, body=json.dumps(body).encode()))
    error = agent.start("hi").error()
    assert (error.code, error.kind, error.retry_after_ms) == (429, pb.TurnError.OTHER, 12_500)


def test_a_models_name_stays_one_segment_of_the_path(controller, agent, provider):
    controller.credentials().set("model", "a/b?c#d é")
    controller.credentials().set("base-url", provider.base_url + "/?team=1")
    assert agent.start("hi").error().kind == pb.TurnError.CONFIG
    assert provider.refusals.pop().message.startswith(
        "/v1beta/models/a%2Fb%3Fc%23d%20%C3%A9:streamGenerateContent?alt=sse&team=1 "
    )
