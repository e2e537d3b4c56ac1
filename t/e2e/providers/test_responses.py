"""Our own turns through OpenAI's Responses API. Tests marked every_provider cover it too."""

import json

import pytest

from fakes import images
from fakes.dialect import named_event
from fakes.pdfs import PDF
from fakes.responses_rules import encrypt
from fakes.script import End, Finish, HttpError, Raw, Thinking, ToolCall
from harness import openai_only
from harness.clouds import api_at
from harness.contract import document, image, pb, result, tool, user

LS = ToolCall("bash", {"command": "ls"}, id="c1")
CHAT, RESPONSES = "/v1/chat/completions", "/v1/responses"
THOUGHT = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": encrypt("a")}
CALL = {"type": "function_call", "id": "fc_1", "call_id": "c1", "name": "bash", "arguments": "{}"}


@pytest.fixture
def provider(request, sandbox):
    return sandbox.provider(getattr(request, "param", "responses"))


def message(text, **members):
    content = [{"type": "output_text", "text": text}]
    return {"type": "message", "id": "msg_1", "role": "assistant", "content": content, **members}


def only_the_ending(*items, **members):
    """A stream that has its items nowhere but in its last event."""
    response = {"status": "completed", "output": list(items), **members}
    return Raw(named_event(f"response.{response['status']}", response=response)), End()


def sent_types(provider):
    return [item.get("role", item["type"]) for item in provider.last.body["input"]]


def sent_ids(provider):
    return [item["id"] for item in provider.last.body["input"] if "id" in item]


# ---- Chat or Responses ----


@openai_only
def test_the_file_api_chooses_the_protocol(controller, agent, provider):
    for extra in (None, {"user": "u"}):
        controller.reload({"models.0.extra": extra})
        for api, path in [("chat", CHAT), ("responses", RESPONSES), ("both", RESPONSES)]:
            controller.credentials().set("api", api)
            assert (agent.ask("hi"), provider.last.path) == ("OK", path)
        controller.credentials().set("api", None)
        assert (agent.ask("hi"), provider.last.path) == ("OK", CHAT)


def test_where_both_are_the_default_a_model_with_extra_stays_on_chat(sandbox, cloud_authority):
    host = "my-resource.openai.azure.com"
    api = api_at(sandbox, cloud_authority, host, "responses")
    api.controller.credentials().fill({
        "provider": "openai", "base-url": f"https://{host}", "model": "my-gpt",
        "api-key": api.provider.api_key,
    })
    agent = api.start().controller.agent()
    for extra, path in [(None, RESPONSES), ({"user": "u"}, CHAT)]:
        api.controller.reload({"models.0.extra": extra})
        assert (agent.ask("hi"), api.provider.calls[-1].path) == ("OK", "/openai" + path)


@openai_only
@pytest.mark.parametrize("model, extra", [
    ("gpt-6.3-astra", None), ("gpt-5.6", {"reasoning_effort": "low"}),
])
def test_a_current_model_reasons_with_tools_only_through_responses(
    controller, agent, provider, model, extra
):
    controller.reload({"models.0.extra": extra})
    controller.credentials().set("model", model)
    controller.credentials().set("max-tokens-field", "max_completion_tokens")
    controller.credentials().set("api", "chat")
    error = agent.start("go", tools=[tool()]).error()
    assert error.kind == pb.TurnError.CONFIG and 'responses in the file "api"' in error.message
    assert "Function tools with reasoning_effort" in provider.refusals.pop().message

    controller.reload({"models.0.extra": None})
    controller.credentials().set("api", "both")
    provider.reply(Thinking("plan"), LS)
    (call,) = agent.start().complete().tool_calls
    assert agent.ask(result(call.id, "README")) == "OK"
    assert sent_types(provider) == ["user", "reasoning", "function_call", "function_call_output"]


# ---- The request ----


def test_nothing_is_stored_and_no_optional_argument_becomes_required(agent, provider):
    agent.ask("hi", tools=[tool()])
    assert provider.last.body["store"] is False
    assert provider.last.body["tools"][0]["strict"] is False


def test_only_a_model_that_reasons_is_asked_for_its_reasoning(controller, agent, provider):
    agent.ask("one")
    assert provider.last.body["include"] == ["reasoning.encrypted_content"]
    controller.credentials().set("model", "gpt-4.1")
    assert agent.ask("two") == "OK" and "include" not in provider.last.body


def test_an_answer_goes_back_as_it_came_and_each_request_starts_with_the_last(
    controller, agent, provider
):
    controller.credentials().set("model", "gpt-5.6")
    provider.reply(Thinking("plan"), "Looking é", Thinking(), LS, Thinking("so"), "Done")
    agent.start("go", system="Be brief", tools=[tool()]).complete()
    last_event = provider.last.sent.decode().rpartition("data: ")[2]
    output = json.loads(last_event)["response"]["output"]
    agent.ask(result("c1", "README"))
    controller.restart().ask("more")

    sent = provider.last.body["input"][1:7]
    assert [item["id"] for item in sent] == [item["id"] for item in output]
    assert sent[::2] == output[::2]
    assert [(item["phase"], item["content"][0]["text"]) for item in sent[1::4]] == [
        ("commentary", "Looking é"), ("final_answer", "Done"),
    ]
    first, second, third = (request.raw for request in provider.requests)
    assert second.startswith(first[:-2]) and third.startswith(second[:-2])


def test_a_pdf_stays_where_it_was_sent(agent, provider):
    provider.reply(LS)
    agent.start(user("Read", document(PDF)), tools=[tool()]).complete()
    agent.ask(result("c1", document(PDF, name=""), is_error=True))
    question, _, answer = provider.last.body["input"]
    assert question["content"][1]["filename"] == "report.pdf"
    assert [part["type"] for part in answer["output"]] == ["input_text", "input_file"]
    assert provider.last.dialogue.count(("pdf", PDF)) == 2


def test_a_phase_goes_back_without_reasoning_too(agent, provider):
    provider.reply(*only_the_ending(message("Hi", phase="final_answer")))
    agent.ask("one")
    agent.ask("two")
    assert provider.last.body["input"][1] == {
        "type": "message", "role": "assistant", "phase": "final_answer", "content": "Hi",
    }


def test_another_model_gets_neither_the_reasoning_nor_its_ids(controller, agent, provider):
    provider.reply(Thinking("plan"), "Looking", LS)
    agent.start("go", tools=[tool()]).complete()
    controller.credentials().set("model", "gpt-5.6")
    agent.ask(result("c1", "README"))
    assert sent_types(provider) == ["user", "assistant", "function_call", "function_call_output"]
    assert sent_ids(provider) == []


PLAIN = THOUGHT | {"id": "rs_2", "encrypted_content": None}
# An answer's items, and the ids that go back.
REASONING = {
    "in the last event only": ([THOUGHT | {"status": None}, message("Hi")], ["rs_1", "msg_1"]),
    "not encrypted": ([PLAIN, message("Hi")], []),
    "encrypted in part": ([THOUGHT, message("Hi"), PLAIN, CALL], ["rs_1", "msg_1"]),
    "before one that is not encrypted": ([THOUGHT, PLAIN, CALL], []),
    "last": ([message("Hi"), THOUGHT], []),
    "alone": ([THOUGHT], []),
    "before an empty message": ([THOUGHT, message(""), CALL], ["rs_1", "msg_1", "fc_1"]),
}


def test_reasoning_goes_back_only_encrypted_and_with_the_item_that_it_led_to(agent, provider):
    for number, (case, (items, ids)) in enumerate(REASONING.items()):
        provider.reply(*only_the_ending(*items))
        agent.start("go", tools=[tool()], conversation=f"c{number}").complete()
        assert agent.ask("more", conversation=f"c{number}") == "OK"
        assert sent_ids(provider) == ids, case
        assert {"assistant", "function_call"} & set(sent_types(provider)), case


def test_an_item_that_came_in_two_answers_goes_back_once(agent, provider):
    for text in ("one", "two"):
        provider.reply(*only_the_ending(THOUGHT, message("Hi")))
        agent.ask(text)
    agent.ask("three")
    assert sent_types(provider) == ["user", "reasoning", "assistant", "user", "assistant", "user"]


# ---- After a refusal ----


def test_a_conversation_goes_on_without_reasoning_that_cannot_be_decrypted(agent, provider):
    provider.reply(*only_the_ending(THOUGHT | {"encrypted_content": "of-another-account"}, CALL))
    agent.start("go", tools=[tool()]).complete()
    assert agent.start(result("c1", "README")).error().kind == pb.TurnError.THINKING
    assert provider.refusals.pop().code == "invalid_encrypted_content"

    provider.reply(Thinking("anew"), "Done")
    assert agent.ask() == "Done" and sent_ids(provider) == []
    agent.ask("more")
    assert [item for item in provider.last.dialogue if item[0] == "thinking"] == [
        ("thinking", "anew"),
    ]


def test_a_model_with_an_unknown_name_may_refuse_to_reason(agent, provider):
    provider.reply(HttpError(400, "Encrypted content is not supported with this model."))
    agent.start("hi").error()
    assert agent.ask() == "OK"
    assert "include" not in provider.last.body and provider.last.body["store"] is False


def test_a_server_may_take_only_text_in_a_result(agent, provider):
    provider.reply(LS)
    agent.start(user("a", "b"), system="Be brief", tools=[tool()]).complete()
    provider.reply(HttpError(400, "Output of tool call should be 'Input text'"))
    agent.start(result("c1", image(images.png()))).error()
    assert agent.ask() == "OK"
    assert sent_types(provider) == [
        "user", "function_call", "function_call_output", "assistant", "user",
    ]
    items = provider.last.body["input"]
    assert items[0]["content"] == "Be brief\na\nb" and isinstance(items[2]["output"], str)
    assert provider.last.dialogue[-1] == ("image", "image/png", images.png())


# ---- The answer ----


def failed(code):
    return only_the_ending(status="failed", error={"code": code, "message": "Not so"})


def error_event(**members):
    return Raw(named_event("error", **members)), End()


ERRORS = [
    (failed("server_error"), 500, pb.TurnError.OTHER),
    (failed("rate_limit_exceeded"), 429, pb.TurnError.OTHER),
    (failed("insufficient_quota"), 429, pb.TurnError.CONFIG),
    (failed("invalid_prompt"), 400, pb.TurnError.INPUT),
    (failed("bio_policy"), 400, pb.TurnError.INPUT),
    (failed("invalid_encrypted_content"), 400, pb.TurnError.THINKING),
    (error_event(code="server_error", message="Not so"), 500, pb.TurnError.OTHER),
    (error_event(error={"code": "bio_policy", "message": "Not so"}), 400, pb.TurnError.INPUT),
]


def test_an_error_under_status_200_has_its_own_code_and_kind(agent, provider):
    for number, (steps, code, kind) in enumerate(ERRORS):
        provider.reply(*steps)
        error = agent.start("hi", conversation=f"c{number}").error()
        assert (error.code, error.kind, error.message) == (code, kind, "Not so"), steps


def test_each_reason_for_an_incomplete_answer(agent, provider):
    for reason in ("max_output_tokens", "max_messages", "reasoning_deadline_exceeded"):
        provider.reply("Hel", Finish(reason))
        assert agent.start("hi").complete().stop_reason == pb.MAX_TOKENS
    provider.reply("Hel", Finish("content_filter"))
    assert agent.start("hi").error().kind == pb.TurnError.INPUT
    provider.reply("Hel", Finish("steered"))
    assert "steered" in agent.start("hi").error().message


def test_the_models_refusal_is_its_answer(agent, provider):
    refusal = message("") | {"content": [{"type": "refusal", "refusal": "I cannot."}]}
    provider.reply(Raw(named_event("response.refusal.delta", delta="I can")),
                   *only_the_ending(refusal))
    turn = agent.start("hi")
    assert turn.text() == turn.streamed == "I cannot."


def test_text_after_think_tags_comes_once(agent, provider):
    provider.reply("<think>plan", "</think>Hel", "lo")
    turn = agent.start("hi")
    assert turn.text() == turn.streamed == "Hello"


def test_usage_counts_cache_writes_and_reasoning_apart(agent, provider):
    provider.reply(*only_the_ending(message("Hi"), usage={
        "input_tokens": 100, "input_tokens_details": {"cached_tokens": 9, "cache_write_tokens": 80},
        "output_tokens": 50, "output_tokens_details": {"reasoning_tokens": 40},
    }))
    assert agent.start("hi").complete().usage == pb.Usage(
        input_tokens=100, cached_input_tokens=9, cache_write_input_tokens=80, output_tokens=50,
        reasoning_tokens=40,
    )


def test_an_answer_that_uses_up_the_limit_is_cut_though_the_server_says_nothing(
    controller, agent, provider
):
    controller.credentials().set("max-tokens", "20")
    for used, stop in [(19, pb.END_TURN), (20, pb.MAX_TOKENS)]:
        provider.reply(*only_the_ending(message("Hi"), usage={"output_tokens": used}))
        assert agent.start("hi").complete().stop_reason == stop
