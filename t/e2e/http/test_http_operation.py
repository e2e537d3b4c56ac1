"""The HTTP API under load, and through a reload and a drain."""

import signal
import socket

from fakes.script import Raw, Usage
from harness.figures import metrics, status
from harness.http_api import HttpApi, every_protocol, protocols
from harness.http_wire import encoded, read_to_end
from harness.waiting import becomes_true

MIB = 1 << 20


def memory_used(api):
    return status(api.controller)["memory"]["used_bytes"]


def begin_drain(api):
    api.controller.master.signal(signal.SIGTERM)
    api.controller.log.wait("info server: draining")


def small_window(api):
    """A connection whose kernel takes little that the test has not read."""
    connection = api.connect()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    return connection


def test_metrics_count_turns_tokens_and_refusals(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"metrics.listen": sandbox.free_address()}).start()
    api.provider.reply("OK", usage=Usage(input=70, output=9))
    api.ask("Hi", stream=True)
    api.post(b"{")
    api.post(protocol.request(), model="nobody")
    api.post(protocol.request(), headers={"x-api-key": "wrong"})
    api.get("/api/hello")
    counted = {name: value for name, value in metrics(api.controller).items() if value}
    for reason in ("invalid", "not_found", "denied"):
        assert counted[f"refusals_total{{reason={reason}}}"] == 1
    assert counted["turns_total{model=main,outcome=completed}"] == 1
    assert counted["input_tokens_total{model=main}"] == 70


def test_a_reload_keeps_a_stream_and_applies_new_limits(api, protocol):
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request())
    exchange.read_until("Hel")
    api.controller.reload({"http.idle_timeout": 0.1, "models.0.max_tokens": 500})
    reply.finish("lo")
    assert exchange.answer().text == "Hello"
    assert read_to_end(exchange.connection) == b""


def test_a_drain_finishes_open_turns_and_refuses_new_ones(api, protocol):
    idle = api.connect()
    api.ask("Hi", connection=idle)
    body = encoded(api)
    unfinished = api.connect()
    unfinished.sendall(api.head(protocol.path(), len(body)) + body[:5])
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request())
    exchange.read_until("Hel")

    begin_drain(api)
    for refused in (api.post(protocol.request(), connection=idle), api.get("/v1/models")):
        assert (refused.status, refused.headers["connection"]) == (503, "close")
        assert int(refused.headers["retry-after"]) > 0
    reply.finish("lo")
    assert exchange.answer().text == "Hello"
    assert api.response(unfinished).status == 503
    assert api.controller.master.wait() == 0


def test_the_last_answer_is_delivered_before_the_exit(api, protocol):
    reply = api.provider.hold()
    exchange = api.send(protocol.request(), connection=small_window(api), conversation="c")
    reply.wait_request()
    begin_drain(api)
    reply.finish("word " * 2 * MIB)
    assert exchange.status == 200 and api.controller.master.running
    assert len(exchange.answer().text) == 10 * MIB
    assert api.controller.master.wait() == 0


@every_protocol
def test_a_stream_that_outlasts_the_drain_ends_in_an_error_event(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"grpc.drain_timeout": 1}).start()
    api.provider.hold("Hel")
    exchange = api.stream(protocol.request())
    exchange.read_until("Hel")
    api.controller.quit()
    assert "grpc.drain_timeout" in exchange.error()["message"] and not exchange.was_cut


def flood(api):
    """Starts a stream of 64 MiB that the client does not read."""
    reply = api.provider.hold("Hel", *[Raw(b": " + b"x" * (64 << 10) + b"\n\n")] * 1024)
    return reply, api.stream(api.protocol.request(), connection=small_window(api))


@protocols("chat")
def test_a_slow_reader_holds_back_its_provider_and_no_other(api):
    reply, exchange = flood(api)
    sent = reply.wait_request().sent
    assert becomes_true(lambda: memory_used(api) > 256 << 10)
    for _ in range(10):
        assert api.ask("Hi", stream=True).text == "OK"
        assert memory_used(api) < 8 * MIB and len(sent) < 48 * MIB
    reply.finish("lo")
    assert exchange.answer().text == "Hello" and len(exchange.received) > 64 * MIB


@protocols("chat")
def test_a_client_that_reads_nothing_is_cut_off(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"http.client_timeout": 0.5}).start()
    reply, exchange = flood(api)
    reply.wait_hang_up()
    assert exchange.finish().was_cut
    assert becomes_true(lambda: memory_used(api) < 64 << 10)


def test_bodies_share_the_memory_account(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 48}).start()
    large = encoded(api) + b" " * 20 * MIB
    first = api.connect()
    first.sendall(api.head(protocol.path(), len(large)) + large[:-1])
    assert becomes_true(lambda: memory_used(api) >= 20 * MIB)

    refused = api.post(large)
    assert refused.status == 503 and int(refused.headers["retry-after"]) > 0
    assert "max_memory_mib" in refused.error()["message"]
    assert api.ask("Hi").text == "OK"

    first.sendall(large[-1:])
    assert api.response(first).answer().text == "OK"
    assert api.post(large).answer().text == "OK"
    assert becomes_true(lambda: memory_used(api) < MIB)


def test_what_could_never_fit_in_the_account_gets_413(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"max_memory_mib": 32}).start()
    many_values = b'{"model":"main","x":[' + b"0," * 900_000 + b"0]}"
    for body in (b" " * 17 * MIB, many_values):
        refused = api.post(body)
        assert refused.status == 413 and "max_memory_mib" in refused.error()["message"]
