"""gRPC's framing, as a client that no gRPC library keeps in order can send it."""

import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import grpc
import h2.config
import h2.connection
import h2.events
import h2.settings
import hpack
import pytest

from fakes import DEADLINE
from fakes.certificates import Authority
from harness.agent import Agent
from harness.contract import SERVICE, pb, user
from harness.process import run
from harness.waiting import becomes_true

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
        return self.status(stream)

    def exchange(self):
        """Sends what waits, and returns the events of one read."""
        if waiting := self.http.data_to_send():
            self.socket.sendall(waiting)
        received = self.socket.recv(65536)
        assert received, "the connection was closed"
        return self.http.receive_data(received)

    def status(self, stream):
        while True:
            for event in self.exchange():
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


def is_listening(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def test_a_drain_waits_for_an_answer_that_is_still_in_the_kernel(controller, provider):
    reply = provider.hold("Hel")
    slow = Raw(controller.address)
    slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    slow.http.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: 1 << 30})
    slow.http.increment_flow_control_window(1 << 30)
    slow.http.send_data(slow.open("Turn"), framed(REQUEST), end_stream=True)
    while not any(isinstance(event, h2.events.DataReceived) for event in slow.exchange()):
        pass
    controller.master.signal(signal.SIGTERM)
    reply.finish("lo" * 100_000)
    assert becomes_true(lambda: not is_listening(controller.address))

    # gRPC's libraries ping as data comes, and a socket that has been closed answers with a reset.
    slow.http.ping(b"12345678")
    assert slow.status(1) == ("OK", "")
    assert controller.master.wait() == 0


def test_what_has_come_is_read_though_a_write_fails(sandbox):
    text = "word " * 20_000  # More than one read takes.
    event = pb.TurnEvent(complete={"content": [{"text": {"text": text}}]})
    answer = framed(event.SerializeToString())
    path = str(sandbox.dir / "grpc.sock")
    listener = socket.create_server(path, family=socket.AF_UNIX)
    with listener, ThreadPoolExecutor() as pool:
        listener.settimeout(DEADLINE)
        chat = pool.submit(run, "chat", "--controller", f"unix:{path}", "hi")
        with listener.accept()[0] as peer:
            peer.settimeout(DEADLINE)
            http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
            http.initiate_connection()
            http.receive_data(peer.recv(65536))
            peer.shutdown(socket.SHUT_RD)  # So the client cannot acknowledge the settings.
            http.send_headers(1, [(":status", "200"), ("content-type", "application/grpc")])
            for at in range(0, len(answer), 16384):
                http.send_data(1, answer[at:at + 16384])
            peer.sendall(http.data_to_send())
        assert (chat.result().stderr, chat.result().stdout) == ("", text + "\n")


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
