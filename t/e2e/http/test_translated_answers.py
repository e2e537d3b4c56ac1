"""The answer of a provider reaches an agent that speaks another protocol."""

import json
import os
import random

import pytest

from fakes.script import (
    Cut, Finish, HttpError, Ping, Raw, StreamError, Thinking, ToolCall, Usage,
)
from harness.answer_grammar import read_strictly
from harness.http_api import HttpApi, protocols, whole_and_streamed
from harness.http_protocols import PROTOCOLS
from harness.translated_pairs import (
    SHOW_REASONING, every_translated_pair, start_translating, translating,
)
from harness.waiting import becomes_true, stops_growing

translated_protocols = protocols("messages", "chat", "responses")
FILTERED = {"messages": "refusal", "chat": "content_filter", "responses": "content_filter",
            "gemini": "SAFETY"}
# What an agent answers to each type of call.
OUTPUTS = {
    "custom_tool_call": {"type": "custom_tool_call_output", "output": "it_ran"},
    "local_shell_call": {"type": "local_shell_call_output", "output": "it_ran"},
    "shell_call": {"type": "shell_call_output", "output": [
        {"stdout": "it_ran", "stderr": "", "outcome": {"type": "exit", "exit_code": 0}}]},
    "apply_patch_call": {"type": "apply_patch_call_output", "status": "completed",
                         "output": "it_ran"},
    "tool_search_call": {"type": "tool_search_output", "execution": "client", "tools": [
        {"type": "function", "name": "it_ran", "parameters": {"type": "object"}}]},
}


@pytest.fixture
def upstream(protocol):
    return "chat" if protocol.name == "messages" else "messages"


@pytest.fixture
def api(sandbox, protocol, upstream):
    return start_translating(sandbox, protocol, upstream)


def ask_strictly(api, *history, stream, **fields):
    if stream and api.protocol.name == "chat":
        fields["stream_options"] = {"include_usage": True}
    body = api.protocol.request(*history, tools=[api.protocol.tool()], **fields)
    return read_strictly(api.protocol.name, api.post(body, stream=stream, conversation="c"))


def last_line(api):
    return api.history("c").records()[-1]


def random_step(rng, number):
    words = "".join(rng.choices(["a", " ", "\n", "é", "🟥", '"', "\\", "data: x\n\n"], k=3))
    call_id = rng.choice([None, f"call_{number}", f"functions.bash:{number}", f"{number:050}"])
    return rng.choice([words, words, " \n", Thinking("t" + words), Ping(),
                       ToolCall("bash", {"command": words, "n": number}, id=call_id)])


@every_translated_pair
def test_random_answers_keep_to_the_grammar(api, protocol, upstream):
    seed = int(os.environ.get("TB_TEST_SEED", 17))
    rng, ids = random.Random(f"{seed} {protocol.name} {upstream}"), []
    for _ in range(40):
        steps = [random_step(rng, number) for number in range(rng.randrange(8))]
        stop = rng.choice([None, None, None, "max_tokens", FILTERED[upstream]])
        usage = Usage(input=rng.randrange(500, 900), output=rng.randrange(2, 99),
                      cached=rng.randrange(400), cache_write=rng.randrange(100))
        api.provider.reply(*steps, Finish(stop), usage=usage)
        shows = rng.random() < 0.7
        fields = SHOW_REASONING[protocol.name] if shows else {}
        read = ask_strictly(api, stream=rng.random() < 0.7, **fields)

        text = "".join(step for step in steps if isinstance(step, str))
        calls = [step.input for step in steps if isinstance(step, ToolCall)]
        thought = "".join(step.text for step in steps if isinstance(step, Thinking))
        if stop == FILTERED[upstream]:
            stop, calls = "refusal", []
        assert read.text == (text if text.strip() else ""), steps
        assert [call.input for call in read.calls] == calls, steps
        assert read.stop == (stop or ("tool_use" if calls else "end_turn")), steps
        # OpenAI's Chat shows no reasoning. Paragraphs of reasoning may gain blank lines.
        shown = thought if shows and upstream != "chat" else ""
        assert "".join(read.reasoning.split()) == "".join(shown.split()), steps
        assert read.usage == (usage.input, usage.output, usage.cached), steps
        ids += read.ids
    assert len(set(ids)) == len(ids) and api.verify("c")


@every_translated_pair
@whole_and_streamed
def test_a_tool_loop_is_logged_and_its_reasoning_goes_back(api, protocol, upstream, stream):
    api.provider.reply(Thinking("plan"), "Looking.", ToolCall("bash", {"command": "ls"}),
                       usage=Usage(input=90, output=7, cached=40))
    fields = {"tools": [protocol.tool()], **SHOW_REASONING[protocol.name]}
    first = api.post(protocol.request("List it", **fields), stream=stream)
    answer = first.answer()
    logged = api.history(first.conversation).records()[-1]
    assert logged["translated"] and f"translated from the {protocol.name}" in logged["changes"][0]
    assert [logged["usage"][f"{name}_tokens"] for name in ("input", "output", "cached_input")] == [
        90, 7, 40]

    history = ["List it", *answer.messages, protocol.result(answer.calls[0], "a.txt")]
    second = api.post(protocol.request(*history, **fields), stream=stream)
    assert second.answer().text == "OK" and second.conversation == first.conversation
    assert api.logged_request(first.conversation, second.turn) == json.loads(second.sent)
    assert "a.txt" in api.logs(first.conversation) and api.verify(first.conversation)
    sent = api.provider.last.raw
    assert b"tightbeam_unsigned" not in sent and b"skip_thought" not in sent
    assert (b'ignature"' in sent or b'"encrypted_content":' in sent) == (upstream != "chat")


@translated_protocols
@whole_and_streamed
def test_echo_answers(api, protocol, stream):
    api.controller.credentials().set("provider", "echo")
    assert ask_strictly(api, "Hello there", stream=stream).text == "Hello there"
    assert last_line(api)["translated"] and not api.provider.requests


def test_a_count_is_an_estimate_without_a_call(api, protocol):
    def count(text):
        body = {"model": "main", "messages": [protocol.user(text)]}
        return api.post(body, path="/v1/messages/count_tokens").json()["input_tokens"]

    assert 0 < count("Hi") < 100 < 800 < count("word " * 1000) < 3000
    assert not api.provider.requests


@protocols("responses")
def test_a_previous_response_is_filled_in(api, protocol):
    api.provider.reply(Thinking("plan"), ToolCall("bash", {}))
    fields = {"tools": [protocol.tool()], **SHOW_REASONING["responses"]}
    first = api.post(protocol.request("Go", **fields))
    result = protocol.result(first.answer().calls[0], "a.txt")
    api.post(protocol.request(result, previous_response_id=first.json()["id"], **fields)).answer()
    assert len(api.provider.last.body["messages"]) == 3 and b'"plan"' in api.provider.last.raw


@translated_protocols
def test_an_id_that_the_provider_repeats_is_replaced(api, protocol):
    history, ids = ["Go"], []
    for _ in range(2):
        api.provider.reply(ToolCall("bash", {}, id="call_number_one_of_this_answer"))
        [call] = ask_strictly(api, *history, stream=True).calls
        history += [protocol.call(call), protocol.result(call, "done")]
        ids.append(call.id)
    assert ids[0] == "call_number_one_of_this_answer" != ids[1]


@translated_protocols
def test_a_call_that_is_cut_off_or_broken_is_never_half_shown(api):
    api.provider.reply("So", ToolCall("bash", '{"command": "rm'), Finish("max_tokens"))
    read = ask_strictly(api, stream=True)
    assert (read.text, read.calls, read.stop) == ("So", [], "max_tokens")
    api.provider.reply(ToolCall("bash", '{"command": rm -'))
    assert [call.name for call in ask_strictly(api, stream=True).calls] == ["invalid_tool_call"]


@pytest.mark.parametrize("protocol, tool, name, given, expected", [
    ("responses", {"type": "custom", "name": "patch"}, "patch", {"input": "a\n"},
     {"type": "custom_tool_call", "name": "patch", "input": "a\n"}),
    ("responses", {"type": "local_shell"}, "local_shell", {"type": "exec", "command": ["ls"]},
     {"type": "local_shell_call"}),
    ("responses", {"type": "shell"}, "shell", {"commands": ["ls"]},
     {"type": "shell_call", "action": {"commands": ["ls"]}}),
    ("responses", {"type": "apply_patch"}, "apply_patch", {"type": "delete_file", "path": "a"},
     {"type": "apply_patch_call", "operation": {"type": "delete_file", "path": "a"}}),
    ("responses", {"type": "tool_search", "execution": "client"}, "tool_search", {"query": "q"},
     {"type": "tool_search_call", "execution": "client", "arguments": {"query": "q"}}),
], indirect=["protocol"])
@whole_and_streamed
def test_a_call_has_the_form_of_its_tool(api, protocol, tool, name, given, expected, stream):
    api.provider.reply(ToolCall(name, given))
    exchange = api.post(protocol.request("Hi", tools=[tool]), stream=stream)
    [item] = (exchange.events[-1].data["response"] if stream else exchange.json())["output"]
    assert item == item | expected

    output = OUTPUTS[item["type"]] | {"call_id": item["call_id"]}
    second = api.post(protocol.request("Hi", item, output, tools=[tool]), stream=stream)
    assert second.answer().text == "OK" and second.conversation == exchange.conversation
    call, result = api.provider.last.body["messages"][1:]
    assert (call["content"][0]["name"], call["content"][0]["input"]) == (name, given)
    assert result["content"][0]["tool_use_id"] == item["call_id"] and "it_ran" in str(result)


@protocols("chat")
@whole_and_streamed
def test_a_custom_tool_of_chat_is_called_with_text(api, protocol, stream):
    tools = [{"type": "custom", "custom": {"name": "patch"}}]
    api.provider.reply(ToolCall("patch", {"input": 'a "b"\n'}))
    first = api.post(protocol.request("Hi", tools=tools), stream=stream)
    message = (first.events[1].data["choices"][0]["delta"] if stream
               else first.json()["choices"][0]["message"])
    [call] = message["tool_calls"]
    assert (call["type"], call["custom"]) == ("custom", {"name": "patch", "input": 'a "b"\n'})

    call.pop("index", None)
    history = ["Hi", {"role": "assistant", "tool_calls": [call]},
               {"role": "tool", "tool_call_id": call["id"], "content": "done"}]
    assert api.post(protocol.request(*history, tools=tools)).conversation == first.conversation
    assert api.provider.last.body["messages"][1]["content"][0]["input"] == {"input": 'a "b"\n'}


def stop_of(exchange, stream):
    ending = exchange.events[-2].data["delta"] if stream else exchange.json()
    return ending["stop_reason"], ending["stop_sequence"]


@pytest.mark.parametrize("upstream", ["responses"])
@whole_and_streamed
def test_the_stop_sequence_that_the_job_applied_is_named(api, protocol, stream):
    body = protocol.request(stop_sequences=["never", "END"])
    api.provider.reply("one E", "ND never")
    exchange = api.post(body, stream=stream, conversation="c")
    assert (exchange.answer().text, stop_of(exchange, stream)) == ("one ", ("stop_sequence", "END"))
    assert stop_of(api.post(body, stream=stream), stream) == ("end_turn", None)


@pytest.mark.parametrize("member, named, expected", [
    ("stop_reason", "END", ("stop_sequence", "END")), ("stop_reason", 128009, ("end_turn", None)),
    ("matched_stop", "END", ("stop_sequence", "END")), ("stop_reason", "eos", ("end_turn", None)),
])
def test_so_is_one_that_the_server_names(api, protocol, member, named, expected):
    chunk = {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop", member: named}]}
    api.provider.reply("one", Raw(f"data: {json.dumps(chunk)}\n\n".encode()))
    assert stop_of(api.post(protocol.request(stop_sequences=["END"])), False) == expected


@protocols("chat")
def test_a_legacy_function_is_called_in_its_own_form(api, protocol):
    api.provider.reply(ToolCall("bash", {"command": "ls"}))
    [choice] = api.post(protocol.request(functions=[protocol.tool()["function"]])).json()["choices"]
    assert choice["finish_reason"] == "function_call"
    assert choice["message"]["function_call"] == {"name": "bash", "arguments": '{"command":"ls"}'}


@every_translated_pair
@whole_and_streamed
def test_an_error_keeps_its_status_and_its_wait_but_not_the_key(api, protocol, stream):
    key = api.provider.api_key
    api.provider.reply(HttpError(429, f"Slow down, {key}", {"retry-after": "7"}))
    exchange = api.post(protocol.request(), stream=stream, conversation="c")
    assert (exchange.status, exchange.headers["retry-after"]) == (429, "7")
    assert exchange.headers["x-tightbeam-origin"] == "provider"
    error = exchange.error()
    assert (error["type"], error["message"]) == ("rate_limit_error", "Slow down, [redacted]")
    assert last_line(api)["code"] == 429 and key not in api.history("c").read().decode()


@translated_protocols
def test_an_error_event_before_any_content_gets_a_status(api, protocol):
    api.provider.reply(Ping(), StreamError("Busy", 500))
    exchange = api.post(protocol.request(), stream=True)
    assert (exchange.status, exchange.error()["message"]) == (500, "Busy")


@every_translated_pair
@pytest.mark.parametrize("failure", ["event", "cut"])
def test_text_streams_and_a_later_failure_is_an_error_event(api, protocol, failure):
    key = api.provider.api_key
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request(), conversation="c")
    exchange.read_until("Hel")
    reply.finish(StreamError(f"Broken {key}", 500) if failure == "event" else Cut())
    assert ("Broken [redacted]" if failure == "event" else "cut") in exchange.error()["message"]
    assert not exchange.so_far().ended and "Hel" in api.logs("c")
    assert sum(b'"error"' in event.raw and event.name != "response.failed" and
               "response" not in event.data for event in exchange.events) == 1


def test_a_slow_agent_pauses_the_provider(api, protocol):
    """Each piece of text is small, and its event is much larger."""
    piece = Raw(b'data: {"choices":[{"index":0,"delta":{"content":"x"}}]}\n\n' * 10000)
    reply = api.provider.reply("Hel", *[piece] * 60, "lo")
    exchange = api.stream(protocol.request())
    sent = reply.wait_request().sent
    assert becomes_true(lambda: stops_growing(sent, 0.5)) and len(sent) < 50 * len(piece.data)
    exchange.close()
    reply.wait_hang_up()


@translated_protocols
def test_a_hang_up_ends_the_providers_call(api, protocol):
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request())
    exchange.read_until("Hel")
    exchange.close()
    reply.wait_hang_up()


@every_translated_pair
@whole_and_streamed
def test_too_long_is_worded_as_the_agents_vendor_does(api, protocol, stream):
    api.provider.reply(HttpError(400, "The input token count exceeds the maximum number of tokens"))
    exchange = api.post(protocol.request(), stream=stream, conversation="c")
    error = exchange.error()
    assert exchange.status == (200 if stream and protocol.name == "responses" else 400)
    if protocol.name == "messages":
        assert error["message"].startswith("prompt is too long")
    else:
        assert error["code"] == "context_length_exceeded"
        assert "exceeds the context window" in error["message"]
    assert last_line(api)["kind"] == "too_long"


@translated_protocols
@pytest.mark.parametrize("is_translated", [True, False], ids=["translated", "relayed"])
def test_too_long_keeps_those_words_after_our_own_head(sandbox, protocol, upstream, is_translated):
    settings = {"http.max_header_wait": 0.05}
    api = (translating(sandbox, protocol, upstream, settings) if is_translated
           else HttpApi(sandbox, protocol, settings)).start()
    reply = api.provider.hold()
    exchange = api.stream(protocol.request())
    assert exchange.headers["x-tightbeam-origin"] == "tightbeam"
    reply.finish(HttpError(400, "The input token count exceeds the maximum number of tokens"))
    error = exchange.finish().error()
    if protocol.name == "messages":
        assert error["message"].startswith("prompt is too long: The input")
    else:
        assert error["code"] == "context_length_exceeded"


@pytest.mark.parametrize("fields, complaint, gone", [
    ({"temperature": 0.5}, "Unsupported value: 'temperature' does not support 0.5", "temperature"),
    ({"output_config": {"effort": "low"}}, "Unknown field reasoning_effort", "reasoning_effort"),
    ({}, "Extra inputs are not permitted: stream_options", "stream_options"),
])
def test_a_refused_hint_is_left_out_once(api, protocol, fields, complaint, gone):
    api.provider.strict = False
    api.controller.credentials().set("model", "some-model")
    api.provider.reply(HttpError(400, complaint))
    assert api.post(protocol.request(**fields), conversation="c").answer().text == "OK"
    first, second = api.provider.requests
    assert gone in first.body and gone not in second.body
    assert "sent again without" in str(last_line(api)["changes"])

    api.provider.improvise = lambda request: [HttpError(400, complaint)]
    assert api.post(protocol.request(**fields)).status == 400 and len(api.provider.requests) <= 4


def test_a_token_limit_that_is_too_high_for_the_model_is_lowered(api, protocol):
    api.provider.strict = False
    api.controller.credentials().set("model", "some-model")
    api.provider.reply(HttpError(400, "max_tokens is too large: 128000"))
    assert api.post(protocol.request(max_tokens=128000)).answer().text == "OK"
    first, second = api.provider.requests
    assert b"128000" in first.raw and b"128000" not in second.raw


def test_what_is_left_out_is_logged_and_what_cannot_be_is_refused(sandbox):
    chat = PROTOCOLS["chat"]
    api = start_translating(sandbox, chat, "messages")
    api.post(chat.request(logit_bias={"1": 2}), conversation="c").answer()
    assert "logit_bias" in api.logs("c")
    refused = api.post(chat.request(n=2))
    assert refused.status == 400 and refused.headers["x-tightbeam-origin"] == "tightbeam"
    assert len(api.provider.requests) == 1


def test_a_passed_name_is_checked(sandbox, protocol):
    settings = {"models.0.aliases": ["a/../b"], "models.0.pass_model": True}
    api = HttpApi(sandbox, protocol, settings, sandbox.provider("gemini"))
    api.controller.credentials().set("model", None)
    refused = api.start().post(protocol.request(), model="a/../b")
    assert "cannot be passed on" in refused.error()["message"] and not api.provider.requests
