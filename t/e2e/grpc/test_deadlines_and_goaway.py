"""Calls end at their deadline, and a controller that stops says so with GOAWAY."""

import signal
import socket
import ssl
import struct
from concurrent.futures import ThreadPoolExecutor

import h2.config
import h2.connection
import h2.errors
import h2.events
import pytest

from fakes import DEADLINE
from harness.contract import pb, user
from harness.process import run
from harness.raw_grpc import Raw, framed

REQUEST = framed(pb.TurnRequest(messages=[user("hi")]).SerializeToString())
GOAWAY = 7  # The type of that frame.


def test_a_turn_ends_at_the_deadline_of_a_client_that_never_cancels(controller, agent, provider):
    agent.ask("Now the Job is running.")
    provider.hold("Hel")
    raw = Raw(controller.address)
    with raw.socket:
        assert raw.call("Turn", REQUEST, grpc_timeout="1S")[0] == "DEADLINE_EXCEEDED"
        assert agent.ask("next") == "OK"
    assert len(controller.history().events("cancelled")) == 1


def test_an_expired_get_turn_is_given_no_turn(sandbox):
    # A turn that went to the expired call would wait this long for its claim.
    controller = sandbox.external_controller(changes={"turns.claim_timeout": 600}).start()
    request = pb.GetTurnRequest(job_id=controller.job_id(), model_name="main", capacity=1)
    raw = Raw(controller.address)
    with raw.socket:
        ending = raw.call("GetTurn", framed(request.SerializeToString()), grpc_timeout="50m")
        assert ending[0] == "DEADLINE_EXCEEDED"
        turn = controller.agent().start("hi")
        controller.stand_in_job().answer("Hello")
        assert turn.text() == "Hello"


def frame_types(data):
    while data:
        yield data[3]
        data = data[9 + int.from_bytes(data[:3], "big"):]


@pytest.mark.parametrize("has_tls", [False, True])
def test_sigterm_brings_goaway_after_the_open_turn(sandbox, provider, authority, has_tls):
    tls = {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key} if has_tls else {}
    controller = sandbox.controller(provider, tls).start()
    reply = provider.hold("Hel")
    raw = Raw(controller.address)
    if has_tls:
        context = ssl.create_default_context(cafile=authority.ca)
        context.set_alpn_protocols(["h2"])
        raw.socket = context.wrap_socket(raw.socket, server_hostname="127.0.0.1")
    with raw.socket:
        raw.http.send_data(raw.open("Turn"), REQUEST, end_stream=True)
        while not any(isinstance(event, h2.events.DataReceived) for event in raw.exchange()):
            pass
        controller.master.signal(signal.SIGTERM)
        controller.log.wait("server: draining")
        reply.finish("lo")
        rest = b"".join(iter(lambda: raw.socket.recv(65536), b""))
    assert b"Hello" in rest and GOAWAY in list(frame_types(rest))
    assert controller.master.wait() == 0


def take_call(listener):
    """Accepts a connection and reads its first call to the end."""
    peer = listener.accept()[0]
    peer.settimeout(DEADLINE)
    http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
    http.initiate_connection()
    events = []
    while not any(isinstance(event, h2.events.StreamEnded) for event in events):
        events += http.receive_data(peer.recv(65536))
    return peer, http, b"".join(getattr(event, "data", b"") for event in events)


@pytest.mark.parametrize("refuse", [
    lambda http: http.close_connection(last_stream_id=0),
    lambda http: http.reset_stream(1, h2.errors.ErrorCodes.REFUSED_STREAM),
], ids=["GOAWAY", "REFUSED_STREAM"])
def test_chat_repeats_a_call_that_was_refused_unseen(sandbox, refuse):
    path = str(sandbox.dir / "grpc.sock")
    listener = socket.create_server(path, family=socket.AF_UNIX)
    with listener, ThreadPoolExecutor() as pool:
        listener.settimeout(DEADLINE)
        chat = pool.submit(run, "chat", "--controller", f"unix:{path}", "hi")
        first, http, request = take_call(listener)
        refuse(http)
        first.sendall(http.data_to_send())

        second, http, repeat = take_call(listener)
        answer = pb.TurnEvent(complete={"content": [{"text": {"text": "Hello"}}]})
        http.send_headers(1, [(":status", "200"), ("content-type", "application/grpc")])
        http.send_data(1, framed(answer.SerializeToString()))
        second.sendall(http.data_to_send())
        with first, second:
            assert (chat.result().stderr, chat.result().stdout) == ("", "Hello\n")
    assert repeat == request


@pytest.mark.parametrize("closes", [False, True], ids=["left open", "closed"])
def test_a_job_claims_its_turn_on_a_new_connection_after_goaway(sandbox, closes):
    """nginx sends GOAWAY with a connection's thousandth call, and still answers that call."""
    controller = sandbox.external_controller()
    host, port = controller.address.split(":")
    with socket.create_server((host, int(port))) as listener:
        listener.settimeout(DEADLINE)
        sandbox.job(controller)
        first, http, _ = take_call(listener)
        # h2 would send nothing more after a GOAWAY of its own.
        goaway = struct.pack(">IBIII", 8 << 8 | GOAWAY, 0, 0, 1, 0)
        first.sendall(http.data_to_send() + goaway)
        http.send_headers(1, [(":status", "200"), ("content-type", "application/grpc")])
        assignment = pb.TurnAssignment(turn_id="the-turn", messages=[user("hi")])
        http.send_data(1, framed(assignment.SerializeToString()))
        http.send_headers(1, [("grpc-status", "0")], end_stream=True)
        first.sendall(http.data_to_send())
        if closes:
            first.shutdown(socket.SHUT_WR)

        with first, listener.accept()[0] as second:
            second.settimeout(DEADLINE)
            http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
            http.initiate_connection()
            headers = []
            while (b"tightbeam-turn-id", b"the-turn") not in headers:
                received = second.recv(65536)
                assert received
                for event in http.receive_data(received):
                    headers += getattr(event, "headers", [])
