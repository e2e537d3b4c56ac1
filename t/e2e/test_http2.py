"""gRPC's framing, as a client that no gRPC library keeps in order can send it."""

import socket
import struct
from urllib.parse import unquote

import grpc
import h2.connection
import h2.events
import hpack
import pytest

from fakes import DEADLINE
from fakes.certificates import Authority
from harness.agent import Agent
from harness.contract import SERVICE, pb, user
from harness.process import run

REQUEST = pb.TurnRequest(messages=[user("hi")]).SerializeToString()


def framed(message, length=None, compressed=0):
    return struct.pack(">BI", compressed, len(message) if length is None else length) + message


def request_head(method, content_type="application/grpc"):
    return [
        (":method", "POST"), (":scheme", "http"), (":authority", "test"),
        (":path", f"/{SERVICE}/{method}"), ("content-type", content_type), ("te", "trailers"),
    ]


class Raw:
    def __init__(self, address):
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), DEADLINE)
        self.http = h2.connection.H2Connection()
        self.http.initiate_connection()

    def open(self, method, **headers):
        stream = self.http.get_next_available_stream_id()
        self.http.send_headers(stream, request_head(method, **headers))
        return stream

    def call(self, method, *pieces, end=True, **headers):
        """Sends each piece in a frame of its own, and returns the status and its text."""
        stream = self.open(method, **headers)
        for piece in pieces:
            self.http.send_data(stream, piece)
        if end:
            self.http.end_stream(stream)
        while True:
            self.socket.sendall(self.http.data_to_send())
            received = self.socket.recv(65536)
            assert received, "the connection was closed"
            for event in self.http.receive_data(received):
                headers = dict(getattr(event, "headers", ()))
                if b"grpc-status" in headers and event.stream_id == stream:
                    number = int(headers[b"grpc-status"])
                    status = next(code for code in grpc.StatusCode if code.value[0] == number)
                    return status.name, unquote(headers.get(b"grpc-message", b""))


@pytest.fixture
def echo(sandbox):
    return sandbox.controller().start()


@pytest.fixture
def raw(echo):
    client = Raw(echo.address)
    yield client
    assert client.call("Turn", framed(REQUEST)) == ("OK", ""), "only that call may end"
    client.socket.close()


def test_a_message_may_come_a_byte_at_a_time(raw, echo):
    assert raw.call("Turn", *(bytes([byte]) for byte in framed(REQUEST))) == ("OK", "")
    assert echo.history().texts() == ["hi", "hi"]


@pytest.mark.parametrize("method, limit", [
    ("Turn", 64 << 20), ("GetTurn", 4096), ("ChannelStream", 4096), ("Subscribe", 4096),
])
def test_a_long_message_is_refused_by_its_length_alone(raw, method, limit):
    status, text = raw.call(method, framed(b"", limit + 1), end=False)
    assert status == "RESOURCE_EXHAUSTED" and f"limit of {limit}" in text


def test_what_is_no_plain_whole_message_is_refused_and_not_logged(raw, echo):
    assert raw.call("Turn", framed(REQUEST)[:-1]) == (
        "INTERNAL", "the stream ends in the middle of a message")
    assert raw.call("Turn", framed(REQUEST, compressed=1)) == (
        "UNIMPLEMENTED", "a message is compressed; turn gRPC's compression off")
    assert raw.call("Turn", framed(REQUEST), content_type="text/plain") == (
        "INVALID_ARGUMENT", "send content-type: application/grpc")
    assert raw.call("Turn")[0] == "INVALID_ARGUMENT"
    assert raw.call("Nothing", framed(b""))[0] == "UNIMPLEMENTED"
    assert echo.history().lines() == []


def test_many_cancelled_calls_do_not_end_their_connection(raw):
    for _ in range(1500):
        raw.http.reset_stream(raw.open("Turn"))
    assert raw.call("Turn", framed(REQUEST)) == ("OK", "")


def test_a_call_past_the_limit_is_told_so(echo):
    echo.reload({"turns.max_open": 1})
    crowd = Raw(echo.address)
    assert crowd.call("Turn", framed(b"?"))[0] == "INVALID_ARGUMENT"
    # The library counts the open streams for each new one, so these frames are written by hand.
    block = hpack.Encoder().encode(hpack.NeverIndexedHeaderTuple(*h) for h in request_head("Turn"))
    head = struct.pack(">I", len(block))[1:] + b"\1\4"
    crowd.socket.sendall(b"".join(head + struct.pack(">I", 3 + 2 * n) + block for n in range(8195)))
    while b"\0\0\4\3\0" + struct.pack(">I", 3 + 2 * 8194) not in crowd.socket.recv(65536):
        pass  # Until the last of them is reset.
    refusal = echo.agent().start("hi").status()
    assert refusal.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert "limit of 8194 open calls" in refusal.details()
    mark = echo.log.mark()
    crowd.socket.close()
    echo.log.wait("a gRPC connection has ended", mark)
    assert echo.agent().ask("hi") == "hi"


def test_a_status_keeps_its_text_for_any_client(echo):
    name = "100%41 é 日本"
    assert name in echo.agent().start("hi", model=name).status().details()
    done = run("chat", "--controller", echo.address, "--model", name, "hi")
    assert name in done.stderr


def test_a_host_is_found_by_its_name(echo):
    address = echo.address.replace("127.0.0.1", "localhost")
    assert run("chat", "--controller", address, "hi").stdout == "hi\n"


@pytest.mark.parametrize("names, trusted, other", [
    ("DNS:localhost", "localhost", "127.0.0.1"), ("IP:127.0.0.1", "127.0.0.1", "localhost"),
])
def test_a_certificate_must_name_the_host(sandbox, names, trusted, other):
    authority = Authority(sandbox.dir / "authority", names)
    controller = sandbox.controller(
        changes={"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key}).start()
    port = controller.address.split(":")[1]

    def chat(host):
        return run("chat", "--controller", f"{host}:{port}", "--ca-file", authority.ca, "hi")

    assert chat(trusted).stdout == "hi\n"
    assert "mismatch" in chat(other).stderr


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_a_wildcard_serves_both_families(sandbox, wildcard):
    controller = sandbox.controller()
    port = controller.address.split(":")[1]
    controller.configure({"grpc.listen": f"{wildcard}:{port}"})
    controller.start()
    for host in ["127.0.0.1"] + ["[::1]"] * has_ipv6():
        agent = Agent(f"{host}:{port}")
        assert agent.ask("hi") == "hi"
        agent.close()
