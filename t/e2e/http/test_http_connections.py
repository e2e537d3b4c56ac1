"""HTTP itself: framing, keep-alive, and the limits on what a client may send and how slowly."""

import json
import select
import socket

import pytest

from harness.figures import status
from harness.http_api import HttpApi, every_protocol
from harness.http_wire import encoded, read_response, read_to_end, whole_request
from harness.waiting import becomes_true

MIB = 1 << 20
CHUNKED = {"transfer-encoding": "chunked"}


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def raw(api, data):
    connection = api.connect()
    connection.sendall(data)
    return api.response(connection).finish()


def test_a_connection_serves_streams_whole_answers_and_errors_in_turn(api, protocol):
    connection = api.connect()
    for stream in (True, False, True):
        assert api.ask("Hi", stream=stream, connection=connection).text == "OK"
        assert api.post(b"{", connection=connection).status == 400
        assert api.post(b"{}", path="/v1/files", connection=connection).status == 404


def test_a_request_may_come_byte_by_byte(api):
    connection = api.connect()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in b"\r\n" + whole_request(api, empty=""):
        connection.sendall(bytes([byte]))
    assert api.response(connection).answer().text == "OK"


def test_a_chunked_body_is_joined_and_its_trailer_ignored(api, protocol):
    body = encoded(api, "In pieces")
    pieces = b"".join(chunk(body[at:at + 7]) for at in range(0, len(body), 7))
    trailer = b"0\r\nanthropic-beta: late\r\n\r\n"
    assert raw(api, api.head(protocol.path(), None, CHUNKED) + pieces + trailer).answer()
    assert api.provider.last.dialogue[-1][-1] == "In pieces"
    assert "anthropic-beta" not in api.provider.last.headers


def test_only_an_accepted_request_is_told_to_continue(api, protocol):
    body, expect = encoded(api), {"expect": "100-continue"}
    connection = api.connect()
    connection.sendall(api.head(protocol.path(), len(body), expect))
    assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    connection.sendall(body)
    assert api.response(connection).answer().text == "OK"

    stranger = api.connect()
    stranger.sendall(api.head(protocol.path(), len(body), expect | {"x-api-key": "wrong"}))
    assert read_to_end(stranger).startswith(b"HTTP/1.1 401 ")


def test_pipelined_requests_are_answered_in_order(api):
    api.provider.improvise = lambda request: [request.dialogue[-1][-1][:5]]
    texts = ["one", "two", "three" * 8000, "four"]
    unknown = api.head("/v1/files", 2) + b"{}"
    connection = api.connect()
    connection.sendall(b"".join(whole_request(api, text) + unknown for text in texts))
    with connection.makefile("rb") as stream:
        for text in texts:
            assert json.loads(read_response(stream).body)["content"][0]["text"] == text[:5]
            assert read_response(stream).status == 404


def test_http_1_0_gets_a_stream_without_chunks_that_ends_with_the_connection(api, protocol):
    body = encoded(api, stream=True)
    connection = api.connect()
    connection.sendall(api.head(protocol.path(), len(body)).replace(b"/1.1", b"/1.0") + body)
    head, _, events = read_to_end(connection).partition(b"\r\n\r\n")
    assert b"connection: close" in head and b"transfer-encoding" not in head
    assert events == api.provider.last.sent


def test_connection_close_is_honoured(api):
    connection = api.connect()
    connection.sendall(whole_request(api, connection="close") + whole_request(api))
    assert read_to_end(connection).count(b"HTTP/1.1 ") == 1
    assert len(api.provider.requests) == 1


def test_the_response_to_head_has_no_body(api):
    connection = api.connect()
    connection.sendall(api.head("/api/hello", None, method="HEAD"))
    connection.sendall(api.head("/v1/models", None, {"connection": "close"}, "HEAD"))
    first, second, rest = read_to_end(connection).split(b"\r\n\r\n")
    assert (first[:12], second[:12], rest) == (b"HTTP/1.1 404", b"HTTP/1.1 200", b"")


def test_an_offer_of_h2c_is_ignored_and_a_websocket_gets_426(api, protocol):
    connection = api.connect()
    h2c = {"connection": "Upgrade, HTTP2-Settings", "upgrade": "h2c", "http2-settings": ""}
    assert api.ask("Hi", headers=h2c, connection=connection).text == "OK"
    assert api.get("/v1/models", headers=h2c, connection=connection).status == 200
    websocket = {"connection": "Upgrade", "upgrade": "WebSocket"}
    assert api.get("/v1/responses", headers=websocket, connection=connection).status == 426
    assert api.ask("Hi", connection=connection).text == "OK"


def test_malformed_http_is_refused_and_ends_only_its_connection(api, protocol):
    reply = api.provider.hold("Hel")
    bystander = api.stream(protocol.request())
    bystander.read_until("Hel")

    def head(lines):
        return api.head(protocol.path(), None)[:-2] + lines + b"\r\n\r\n"

    for code, data in [
        (400, b"\x16\x03\x01\x02\x00"),
        (400, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
        (505, b"GET /v1/models HTTP/3.0\r\n\r\n"),
        (400, head(b"content-length: 2\r\ncontent-length: 3")),
        (400, head(b"content-length: -1")),
        (400, head(b"content-length : 2") + b"{}"),
        (400, head(b"content-length: 2\r\ntransfer-encoding: chunked")),
        (400, head(b"transfer-encoding: gzip, chunked")),
        (400, head(b"transfer-encoding: chunked") + b"zz\r\n"),
        (400, head(b"anthropic-beta: a\x00b")),
        (400, head(b"anthropic-beta: \x1b")),
        (431, head(b"cookie: " + b"a" * MIB)),
    ]:
        refused = raw(api, data)
        assert (refused.status, refused.headers["connection"]) == (code, "close"), data[-80:]
        assert refused.error()["message"] and read_to_end(refused.connection) == b""

    reply.finish("lo")
    assert bystander.answer().text == "Hello" and len(api.provider.requests) == 1


def test_a_head_may_have_32_kib_and_no_more(api):
    def head_of(size):
        room = size - len(api.head("/v1/models", None, {"pad": ""}, "GET"))
        return api.head("/v1/models", None, {"pad": "a" * room}, "GET")

    assert raw(api, head_of(32 << 10)).status == 200
    assert raw(api, head_of((32 << 10) + 1)).status == 431


def test_a_compressed_body_gets_415(api, protocol):
    assert api.post(protocol.request(), headers={"content-encoding": "gzip"}).status == 415
    assert api.ask("Hi", headers={"content-encoding": "Identity"}).text == "OK"


@every_protocol
def test_a_body_is_refused_by_its_declared_length(api, protocol):
    refused = raw(api, api.head(protocol.path(), 64 * MIB + 1))
    assert refused.status == 413 and "64 MiB" in refused.error()["message"]


@pytest.mark.parametrize("is_chunked", [False, True], ids=["counted", "chunked"])
def test_a_client_that_sends_too_much_before_it_reads_sees_413(api, protocol, is_chunked):
    piece = b" " * MIB
    connection = api.connect()
    if is_chunked:
        connection.sendall(api.head(protocol.path(), None, CHUNKED))
    else:
        connection.sendall(api.head(protocol.path(), 80 * MIB))
    for _ in range(80):
        connection.sendall(chunk(piece) if is_chunked else piece)
    assert api.response(connection).status == 413
    assert status(api.controller)["memory"]["used_bytes"] < MIB


@pytest.mark.parametrize("part", ["head", "body"])
def test_a_request_that_trickles_gets_408(sandbox, protocol, part):
    api = HttpApi(sandbox, protocol, {"http.client_timeout": 0.5}).start()
    head = api.head(protocol.path(), 100_000)
    connection = api.connect()
    connection.sendall(head if part == "body" else head[:-2] + b"cookie: ")
    for _ in range(500):
        if select.select([connection], [], [], 0.05)[0]:
            break
        connection.sendall(b"a")
    refused = api.response(connection)
    assert refused.status == 408 and "http.client_timeout" in refused.error()["message"]


def test_a_body_that_keeps_coming_may_take_longer_than_the_timeout(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"http.client_timeout": 2}).start()
    body, padding = encoded(api), b" " * (64 << 10)
    connection = api.connect()
    connection.sendall(api.head(protocol.path(), 12 * len(padding) + len(body)))
    for _ in range(12):
        connection.sendall(padding)
        assert not select.select([connection], [], [], 0.25)[0]
    connection.sendall(body)
    assert api.response(connection).answer().text == "OK"


def test_silent_connections_are_closed_but_not_one_that_awaits_its_answer(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"http.client_timeout": 1, "http.idle_timeout": 0.2}).start()
    reply = api.provider.hold()
    waiting = api.send(protocol.request())
    reply.wait_request()
    assert read_to_end(api.connect()) == b""
    reply.finish("Late")
    assert waiting.answer().text == "Late"
    assert read_to_end(waiting.connection) == b""


def test_the_oldest_connection_without_a_request_gives_way(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"http.max_connections": 3}).start()
    reply = api.provider.hold("Hel")
    busy = api.stream(protocol.request())
    busy.read_until("Hel")
    oldest, newer = api.connect(), api.connect()
    assert api.ask("Hi").text == "OK"
    assert read_to_end(oldest) == b""
    assert api.ask("Hi", connection=newer).text == "OK"
    reply.finish("lo")
    assert busy.answer().text == "Hello"


def test_past_the_limit_of_busy_connections_a_request_gets_503(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"http.max_connections": 1}).start()
    reply = api.provider.hold("Hel")
    busy = api.stream(protocol.request())
    busy.read_until("Hel")
    for refused in [api.send(protocol.request()) for _ in range(5)]:
        assert refused.status == 503 and int(refused.headers["retry-after"]) > 0
        assert "http.max_connections" in refused.error()["message"]
    reply.finish("lo")
    assert busy.answer().text == "Hello"
    assert api.ask("Hi").text == "OK"


def test_a_client_that_leaves_in_the_middle_of_its_body_leaves_nothing(api, protocol):
    def used():
        return status(api.controller)["memory"]["used_bytes"]

    connection = api.connect()
    connection.sendall(api.head(protocol.path(), 2 * MIB) + b" " * MIB)
    assert becomes_true(lambda: used() == MIB)
    connection.close()
    assert becomes_true(lambda: used() == 0)
    assert api.conversations() == []
