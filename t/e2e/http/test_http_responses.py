"""When the parts of a response leave, and what an agent is told when its turn fails."""

import select
import socket

import pytest

from fakes.script import Cut, Head, HttpError, StreamError, ToolCall, Usage
from harness import procfs
from harness.http_api import HttpApi, every_protocol, whole_and_streamed
from harness.http_protocols import PROTOCOLS
from harness.waiting import becomes_true

QUICK = {"http.max_header_wait": 0.2, "http.ping_interval": 0.05}
KEEP_ALIVE = {
    "messages": "event: ping", "chat": ": keep-alive", "responses": "response.in_progress",
    "gemini": "data: {}",
}


def final_status(protocol):
    """Of an error that a retry cannot fix."""
    return 400 if protocol.name == "responses" else 403


@every_protocol
@whole_and_streamed
def test_the_providers_response_comes_with_our_three_headers(api, protocol, stream):
    api.provider.reply("Hel", "lo")
    exchange = api.post(protocol.request(), stream=stream, conversation="c")
    assert exchange.answer().text == "Hello" and exchange.is_stream == stream
    assert (exchange.conversation, exchange.turn) == ("c", 1)
    assert exchange.headers["x-tightbeam-origin"] == "provider"
    if not stream:
        assert exchange.received == api.provider.last.sent
        assert int(exchange.headers["content-length"]) == len(exchange.received)


@every_protocol
def test_fifty_requests_of_one_session_overlap(api, protocol):
    replies = [api.provider.hold(f"<{n}", when=f"Task {n}") for n in range(50)]
    session = {"x-session-id": "one"}
    exchanges = [api.stream(protocol.request(f"Task {n}"), headers=session) for n in range(50)]
    for n, exchange in enumerate(exchanges):
        exchange.read_until(f"<{n}")
    for reply in reversed(replies):
        reply.finish(">")
    assert [exchange.answer().text for exchange in exchanges] == [f"<{n}>" for n in range(50)]
    assert sorted(exchange.turn for exchange in exchanges) == list(range(1, 51))
    assert api.conversations() == ["one"]
    api.verify("one")


@every_protocol
def test_a_hang_up_closes_the_providers_connection_and_logs_what_had_come(api, protocol):
    reply = api.provider.hold("So far")
    exchange = api.stream(protocol.request(), conversation="c")
    exchange.read_until("So far")
    exchange.close()
    reply.wait_hang_up()
    api.controller.quit()
    assert "So far" in api.logs("c")


@whole_and_streamed
def test_a_hang_up_before_the_head_closes_the_providers_connection(api, protocol, stream):
    reply = api.provider.hold()
    exchange = api.send(protocol.request(), stream=stream)
    reply.wait_request()
    assert not exchange.has_head()
    exchange.close()
    reply.wait_hang_up()


def settle(other):
    """Returns once the Job and the server have passed on what the provider had sent before."""
    reply, exchange = other
    for mark in ("first", "second", "third"):
        reply.send(mark)
        exchange.read_until(mark)


def open_stream(api):
    reply = api.provider.hold("Hel")
    exchange = api.stream(api.protocol.request(tools=[api.protocol.tool()]))
    exchange.read_until("Hel")
    return reply, exchange


def peek(exchange):
    """What has arrived and is unread, as it is on the wire."""
    ready = select.select([exchange.connection], [], [], 0)[0]
    return exchange.connection.recv(1 << 20, socket.MSG_PEEK) if ready else b""


@every_protocol
def test_the_end_of_a_stream_waits_for_the_log(api, protocol):
    last_event = {
        "messages": b"message_stop", "chat": b"[DONE]", "responses": b"response.completed",
        "gemini": b"finishReason",
    }[protocol.name]
    (reply, exchange), other = open_stream(api), open_stream(api)
    with procfs.stopped(api.controller.worker_pid("log")):
        reply.finish("lo")
        assert becomes_true(lambda: last_event in reply.wait_request().sent)
        settle(other)
        assert last_event not in exchange.received + peek(exchange)
    assert exchange.answer().text == "Hello" and last_event in exchange.received


@every_protocol
def test_the_event_that_closes_a_call_waits_for_the_log(api, protocol):
    closing = {
        "messages": b'"content_block_stop", "index": 1', "chat": b'"finish_reason": "tool_calls"',
        "responses": b"response.function_call_arguments.done", "gemini": b"functionCall",
    }[protocol.name]
    (reply, exchange), other = open_stream(api), open_stream(api)
    with procfs.stopped(api.controller.worker_pid("log")):
        reply.send(ToolCall("bash", {"command": "make clean"}))
        if protocol.name == "messages":
            reply.send("And")  # The fake closes a block when the next one begins.
        if protocol.name == "chat":
            reply.finish()  # Nothing else closes its last call.
        assert becomes_true(lambda: closing in reply.wait_request().sent)
        settle(other)
        assert closing not in exchange.received + peek(exchange)
    exchange.read_until(closing.decode())
    assert "make clean" in api.history(exchange.conversation).read().decode()


def test_a_whole_answer_and_its_head_wait_for_the_log(api, protocol):
    other = open_stream(api)
    reply = api.provider.hold()
    exchange = api.send(protocol.request())
    request = reply.wait_request()
    with procfs.stopped(api.controller.worker_pid("log")):
        reply.finish("Hello")
        assert becomes_true(lambda: request.sent)
        settle(other)
        assert not exchange.has_head()
    assert exchange.answer().text == "Hello"


@every_protocol
@whole_and_streamed
def test_a_providers_error_comes_as_it_was_written(api, protocol, stream):
    api.provider.reply(HttpError(429, "Slow down", {"retry-after": "7"}))
    refused = api.post(protocol.request(), stream=stream)
    assert (refused.status, refused.received) == (429, api.provider.last.sent)
    assert (refused.headers["retry-after"], refused.turn) == ("7", 1)
    assert refused.headers["x-tightbeam-origin"] == "provider"


@every_protocol
def test_a_cut_stream_ends_in_an_error_event_and_a_reported_error_gets_no_second(api, protocol):
    api.provider.reply("Hel", Cut())
    cut = api.post(protocol.request(), stream=True)
    assert cut.error()["message"] and not cut.was_cut and cut.so_far().text == "Hel"

    api.provider.reply("Hel", StreamError("Busy"))
    reported = api.post(protocol.request(), stream=True)
    assert reported.error()["message"] == "Busy"
    assert reported.received == api.provider.last.sent


def test_a_whole_answer_that_is_cut_becomes_our_503(api, protocol):
    api.provider.reply(Head({"request-id": "r"}), Cut())
    refused = api.post(protocol.request())
    assert (refused.status, refused.headers["x-tightbeam-origin"]) == (503, "tightbeam")
    assert int(refused.headers["retry-after"]) > 0 and "request-id" not in refused.headers


@every_protocol
def test_a_silent_stream_gets_our_head_and_keep_alives(sandbox, protocol):
    api = HttpApi(sandbox, protocol, QUICK).start()
    reply = api.provider.hold()
    exchange = api.stream(protocol.request())
    assert (exchange.status, exchange.headers["x-tightbeam-origin"]) == (200, "tightbeam")
    for _ in range(3):
        exchange.read_until(KEEP_ALIVE[protocol.name])
    reply.send("Hel")
    exchange.read_until("Hel")
    exchange.read_until(KEEP_ALIVE[protocol.name])
    reply.finish("lo")
    assert exchange.answer().text == "Hello"


@every_protocol
def test_a_providers_error_after_our_head_becomes_an_event(sandbox, protocol):
    api = HttpApi(sandbox, protocol, QUICK).start()
    reply = api.provider.hold()
    exchange = api.stream(protocol.request())
    assert exchange.status == 200
    reply.finish(HttpError(429, "Slow down"))
    assert "Slow down" in exchange.error()["message"] and not exchange.was_cut


def test_a_whole_answer_never_gets_an_early_head(sandbox, protocol):
    api = HttpApi(sandbox, protocol, QUICK).start()
    reply = api.provider.hold()
    whole = api.send(protocol.request())
    reply.wait_request()
    api.provider.hold()
    assert api.stream(protocol.request()).status == 200
    reply.finish(HttpError(429, "Slow down"))
    assert whole.status == 429


@every_protocol
def test_a_spent_budget_is_final_and_says_when_it_is_back(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"models.0.daily_tokens": 100}).start()
    api.provider.reply("OK", usage=Usage(input=90, output=20))
    assert api.ask("Hi", stream=True).text == "OK"
    refused = api.post(protocol.request(), stream=True)
    assert (refused.status, refused.headers["x-should-retry"]) == (final_status(protocol), "false")
    assert 0 < int(refused.headers["retry-after"]) <= 86400
    assert "daily_tokens" in refused.error()["message"] and len(api.provider.requests) == 1


@pytest.mark.parametrize("protocol, path, name", [
    ("gemini", None, "gemini"), ("chat", "/v1/embeddings", "embeddings"),
], indirect=["protocol"])
def test_a_protocol_that_is_not_translated_is_final(sandbox, protocol, path, name):
    api = HttpApi(sandbox, PROTOCOLS["messages"]).start()
    api.protocol = protocol
    refused = api.post(protocol.request(), path=path)
    assert refused.status == final_status(protocol) and not api.provider.requests
    assert f"does not speak the {name} protocol" in refused.error()["message"]


def test_too_many_open_turns_get_429(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"turns.max_open": 1}).start()
    open_stream(api)
    refused = api.post(protocol.request())
    assert refused.status == 429 and int(refused.headers["retry-after"]) > 0
    assert "turns.max_open" in refused.error()["message"]
