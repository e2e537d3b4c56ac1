"""What the Job changes in a relayed request, and what it passes back."""

import contextlib
import functools
import hashlib
import json
import secrets
from pathlib import Path

import pytest

from fakes.script import (
    Cut, End, Finish, Head, HttpError, Ping, Raw, StreamError, Thinking, ToolCall, Usage,
)
from harness import outside_tool
from harness.figures import model_status
from harness.http_api import HttpApi, every_protocol, protocols, whole_and_streamed
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.key_search import holders
from harness.process import Process
from harness.waiting import becomes_true, stops_growing

MIB = 1 << 20
EXTERNAL = {"launcher": "external", "models": [{"name": "main", "job_id_file": "main.id"}]}
both_launchers = pytest.mark.parametrize("launcher", ["process", "external"])


def external(sandbox, protocol):
    """With no Job yet."""
    api = HttpApi(sandbox, protocol, EXTERNAL)
    (api.controller.dir / "main.id").write_text(secrets.token_hex(16))
    return api.start()


def start(sandbox, protocol, launcher, stall_timeout=300):
    if launcher == "process":
        return HttpApi(sandbox, protocol, {"models.0.stall_timeout": stall_timeout}).start()
    api = external(sandbox, protocol)
    sandbox.job(api.controller, {"job.stall_timeout": stall_timeout})
    return api


def ending(api, exchange):
    return api.history(exchange.conversation).records()[-1]


def sent_body(api):
    return json.loads(api.provider.last.raw)


@both_launchers
@every_protocol
@whole_and_streamed
def test_the_answer_passes_as_it_was_written_and_is_logged(sandbox, protocol, launcher, stream):
    api = start(sandbox, protocol, launcher)
    calls = ToolCall("bash", {"command": "ls"}), ToolCall("bash", {"command": "pwd"})
    api.provider.reply(Thinking("hm"), "Hel", "lo", *calls, usage=Usage(30, 7, 10))
    body = protocol.request(tools=[protocol.tool()])
    if protocol.name == "chat" and stream:
        body["stream_options"] = {"include_usage": True}
    exchange = api.post(body, stream=stream)
    assert exchange.received == api.provider.last.sent and len(exchange.answer().calls) == 2
    assert ending(api, exchange)["usage"] == {
        "input_tokens": 30, "output_tokens": 7, "cached_input_tokens": 10
    }
    shown = api.logs(exchange.conversation)
    assert [shown.count(part) for part in ("Hello", '"ls"', '"pwd"')] == [1, 1, 1]


def test_only_the_model_changes_in_the_bytes_of_a_body(api):
    api.provider.strict = False
    body = (b'{ "model" : "%b",\n"max_tokens":100000,"new":[1.50,123456789012345678901234],'
            b'"messages":[{"role":"user","content":"\\u0048i"}]}')
    exchange = api.post(body % b"main")
    model = api.provider.dialect.model
    assert api.provider.last.raw == body % model.encode()
    assert ending(api, exchange)["changes"] == [f"model set to {model}"]


@every_protocol
def test_the_operators_limit_and_extra_apply(sandbox, protocol):
    extra = {"temperature": 1}
    if protocol.name == "gemini":
        extra = {"generationConfig": extra}
    api = HttpApi(sandbox, protocol, {"models.0.extra": extra}).start()
    api.provider.strict = False
    api.controller.credentials().set("max-tokens", "77")
    exchange = api.post(protocol.request())
    assert exchange.answer().text == "OK" and api.provider.last.max_tokens == 77
    assert sent_body(api).get("generationConfig", sent_body(api))["temperature"] == 1
    changes = ending(api, exchange)["changes"]
    assert "temperature set by extra" in changes and any("set to 77" in each for each in changes)


@protocols("chat")
def test_usage_that_the_agent_did_not_ask_for_is_logged_and_hidden(api, protocol):
    exchange = api.post(protocol.request(), stream=True)
    assert exchange.answer().text == "OK"
    assert b"prompt_tokens" in api.provider.last.sent and b"prompt_tokens" not in exchange.received
    assert ending(api, exchange)["usage"]["input_tokens"] == Usage().input


ADDED = {"chat": "stream_options", "responses": "store"}


@protocols(*ADDED)
def test_a_field_of_ours_that_the_server_refuses_is_left_out_from_then_on(api, protocol):
    field = ADDED[protocol.name]
    api.provider.reply(HttpError(400, f"Unknown parameter: '{field}'"))
    exchange = api.post(protocol.request(), stream=True)
    assert exchange.answer().text == "OK"
    assert field not in str(ending(api, exchange)["changes"])
    api.ask(stream=True)
    assert [field in request.body for request in api.provider.requests] == [True, False, False]


@protocols("chat")
def test_an_own_turn_leaves_out_a_field_that_a_relayed_turn_saw_refused(api, protocol):
    api.provider.reply(HttpError(400, "Unknown parameter: 'stream_options'"))
    api.ask(stream=True)
    assert api.controller.agent(token=api.token).ask("hi") == "OK"
    assert ["stream_options" in each.body for each in api.provider.requests] == [True, False, False]


@protocols(*ADDED)
def test_an_error_that_only_quotes_our_field_does_not_turn_it_off(api, protocol):
    field = ADDED[protocol.name]
    for _ in range(2):
        api.provider.reply(HttpError(400, f"Unknown role: '{field}'"))
    assert api.post(protocol.request(), stream=True).status == 400
    api.ask(stream=True)
    assert [field in request.body for request in api.provider.requests] == [True, False, True]


@protocols("chat")
def test_a_passed_name_is_used_unless_the_directory_has_one(sandbox, protocol):
    settings = {"models.0.aliases": ["gpt-*"], "models.0.pass_model": True}
    api = HttpApi(sandbox, protocol, settings).start()
    api.provider.strict = False
    api.ask(model="gpt-new")
    assert api.provider.last.model == api.provider.dialect.model
    api.controller.credentials().set("model", None)
    api.ask(model="gpt-new")
    assert api.provider.last.model == "gpt-new"
    assert not api.controller.log.find("warn")


@both_launchers
@protocols("chat")
def test_a_changed_directory_applies_to_the_next_request_which_is_sent_once(
    sandbox, protocol, launcher
):
    api = start(sandbox, protocol, launcher)
    responses = PROTOCOLS["responses"]
    assert api.post(responses.request(), path=responses.path()).status == 200
    assert api.provider.last.path.endswith("/chat/completions")

    api.controller.credentials().set("api", "both")
    assert api.post(responses.request(), path=responses.path()).status == 200
    assert api.provider.last.path.endswith("/responses") and len(api.provider.requests) == 2


def test_a_directory_that_cannot_be_read_is_named_until_it_is_repaired(api, protocol):
    api.controller.log.allow("api-key is missing")
    api.controller.credentials().set("api-key", None)
    assert "api-key is missing" in api.post(protocol.request()).error()["message"]
    api.controller.credentials().point_at(api.provider)
    assert api.ask().text == "OK"


def test_a_job_of_the_last_release_serves_plain_turns_only(sandbox, protocol, monkeypatch):
    released = Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()
    monkeypatch.setattr("harness.sandbox.Process", functools.partial(Process, binary=released))
    api = external(sandbox, protocol)
    sandbox.job(api.controller)
    assert "image" in api.post(protocol.request()).error()["message"]
    assert api.provider.requests == []
    api.controller.agent(token=api.token).ask("Hi")
    assert len(api.provider.requests) == 1


@every_protocol
@pytest.mark.parametrize("error", [functools.partial(HttpError, 401), StreamError])
def test_the_key_is_only_in_the_job_also_if_the_provider_echoes_it(api, protocol, error):
    key = api.provider.api_key
    api.provider.hold(Head({"x-request-id": key, "request-id": "r1"}), "Hel")
    running = api.stream(protocol.request())
    running.read_until("Hel")
    assert running.headers["request-id"] == "r1" and "x-request-id" not in running.headers

    api.provider.reply(error(f"Incorrect key: {key}."))
    failed = api.post(protocol.request(), stream=True)
    assert failed.received == api.provider.last.sent.replace(key.encode(), b"[redacted]")
    assert holders(api.controller, key[3:19]) == ["memory of tightbeam: llm job main"]


@protocols("messages", "chat")
def test_a_refusal_and_arguments_that_are_not_json_pass(api, protocol):
    reason = {"messages": "refusal", "chat": "content_filter"}[protocol.name]
    api.provider.reply(ToolCall("bash", '{"command": oops'), Finish(reason))
    exchange = api.post(protocol.request(tools=[protocol.tool()]), stream=True)
    assert exchange.answer().calls[0].input == '{"command": oops'
    assert "refusal" in ending(api, exchange)["note"] and "oops" in api.logs(exchange.conversation)


@pytest.mark.parametrize("steps, complaint", [
    ([HttpError(307, headers={"location": "/elsewhere"})], "a redirect"),
    ([Head({"content-type": "text/html"}), Raw(b"<html></html>"), End()], "neither JSON nor"),
    ([Head({"content-type": "application/json"}), Raw(b'{"content":'), Cut()], "was cut"),
])
def test_what_is_no_answer_becomes_an_error_of_ours(api, protocol, steps, complaint):
    api.provider.reply(*steps)
    exchange = api.post(protocol.request(), stream=True)
    assert exchange.status >= 400 and complaint in exchange.error()["message"]
    assert len(api.provider.requests) == 1


def test_a_stalled_stream_ends_in_an_error_event(sandbox, protocol):
    api = start(sandbox, protocol, "process", stall_timeout=0.3)
    api.provider.hold("Hel", Ping())
    exchange = api.post(protocol.request(), stream=True)
    assert "stalled" in exchange.error()["message"]
    assert exchange.received.startswith(api.provider.last.sent)


def test_a_sidecars_error_does_not_name_the_provider(sandbox, provider, protocol):
    address, nowhere = sandbox.free_address(), sandbox.free_address()
    daemon = sandbox.daemon(provider, env={"TIGHTBEAM_HTTP_LISTEN": address}).start()
    daemon.credentials().set("base-url", f"http://{nowhere}")
    with contextlib.closing(HttpClient(address, protocol, "any")) as client:
        message = client.post(protocol.request()).error()["message"]
    assert "[address]" in message and nowhere.partition(":")[2] not in message


@protocols("gemini")
def test_geminis_stream_without_sse_is_one_array(api, protocol, monkeypatch):
    monkeypatch.setattr("fakes.gemini_rules.model_in", lambda path: "any")
    api.provider.strict = False
    parts = [{"content": {"parts": [{"text": text}]}} for text in ("Hel", "lo")]
    chunks = [{"candidates": [parts[0]]}, {"candidates": [parts[1] | {"finishReason": "STOP"}]}]
    head = Head({"content-type": "application/json"})
    api.provider.reply(head, Raw(json.dumps(chunks, indent=1).encode()), End())
    exchange = api.post(protocol.request(), path="/v1beta/models/main:streamGenerateContent")
    assert exchange.json() == chunks and "Hello" in api.logs(exchange.conversation)
    assert api.provider.last.path.endswith(":streamGenerateContent")


@protocols("messages", "gemini")
def test_a_count_is_relayed_without_the_limit(api, protocol):
    api.controller.credentials().set("max-tokens", "77")
    path = {"messages": "/v1/messages/count_tokens", "gemini": "/v1beta/models/main:countTokens"}
    body = {name: value for name, value in protocol.request().items() if name != "max_tokens"}
    exchange = api.post(body, path=path[protocol.name])
    assert exchange.status == 200 and ending(api, exchange)["output"] == [exchange.json()]


@both_launchers
@protocols("chat")
def test_large_embeddings_pass_and_are_logged_as_a_hash(sandbox, protocol, launcher):
    api = start(sandbox, protocol, launcher)
    api.provider.strict = False
    data = b'[{"embedding":[' + b"0.125," * 2_000_000 + b"1]}]"
    api.provider.reply(Raw(b'{"data":%b,"usage":{"prompt_tokens":9}}' % data), End())
    exchange = api.post({"model": "main", "input": "Hi"}, path="/v1/embeddings")
    assert exchange.received == api.provider.last.sent
    logged = ending(api, exchange)
    assert logged["output"] == [{"vectors": 1, "sha256": hashlib.sha256(data).hexdigest()}]
    assert logged["usage"]["input_tokens"] == 9


@both_launchers
def test_a_pause_for_a_slow_agent_reaches_the_provider_and_is_no_stall(sandbox, protocol, launcher):
    api = start(sandbox, protocol, launcher, stall_timeout=1)
    ping = Raw(b'event: ping\ndata: {"type":"ping","a":"%b"}\n\n' % (b"x" * (MIB // 16)))
    reply = api.provider.reply("Hel", *[ping] * 1024, "lo")
    exchange = api.stream(protocol.request())
    sent = reply.wait_request().sent
    assert becomes_true(lambda: stops_growing(sent, 1.5)) and len(sent) < 48 * MIB
    assert exchange.answer().text == "Hello" and exchange.received == sent


def test_a_large_turn_waits_for_room_in_the_job_and_a_small_one_passes_it(sandbox, protocol):
    api = external(sandbox, protocol)
    sandbox.job(api.controller, {"max_memory_mib": 32})
    api.provider.strict = False
    replies = [api.provider.hold("Hel") for _ in range(3)]
    first = api.stream(protocol.request("x" * 17 * MIB))
    replies[0].wait_request()
    waiting = api.stream(protocol.request("x" * 17 * MIB))
    assert becomes_true(lambda: model_status(api.controller)["turns"]["waiting"] == 1)
    small = api.stream(protocol.request())
    assert len(replies[1].wait_request().raw) < MIB and len(api.provider.requests) == 2
    for reply in replies:
        reply.finish("lo")
    assert [each.answer().text for each in (first, small, waiting)] == ["Hello"] * 3
