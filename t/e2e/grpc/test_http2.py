"""gRPC's framing, as a client that no gRPC library keeps in order can send it."""

import signal
import socket
import struct

import grpc
import h2.events
import h2.settings
import hpack
import pytest

from fakes.certificates import Authority
from harness.agent import Agent
from harness.contract import pb, user
from harness.nginx import is_listening
from harness.process import run
from harness.raw_grpc import Raw, framed, request_head
from harness.waiting import becomes_true

REQUEST = pb.TurnRequest(messages=[user("hi")]).SerializeToString()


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


def test_what_is_no_whole_message_is_refused_and_not_logged(raw, echo):
    assert raw.call("Turn", framed(REQUEST)[:-1])[0] == "INVALID_ARGUMENT"
    # A web page can have a browser post any content type, but cannot set "te".
    assert raw.call("Turn", framed(REQUEST), content_type="text/plain", te=None)[0] != "OK"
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
