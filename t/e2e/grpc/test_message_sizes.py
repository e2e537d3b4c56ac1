"""Long and compressed messages, and what a caller with no token can make the server hold."""

import gzip
import resource
import select
import socket
import zlib

import grpc
import pytest

from fakes import DEADLINE
from harness import BINARY
from harness.agent import Turn
from harness.contract import pb, user
from harness.raw_grpc import Raw, framed

MIB = 1 << 20
TOKEN = "an-agents-token-0123456789"
REQUEST = pb.TurnRequest(messages=[user("hi")]).SerializeToString()
OPEN_TO_ALL = [
    "GetTurn", "ChannelStream", "/grpc.health.v1.Health/Check",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
]


@pytest.fixture
def guarded(sandbox):
    """Its server dies if it takes much more memory than it needs at rest."""
    controller = sandbox.controller(changes={"grpc.token_file": "token"})
    (controller.dir / "token").write_text(TOKEN)
    controller.start()
    if "sanitize" not in BINARY.parts:
        resource.prlimit(controller.worker_pid("server"), resource.RLIMIT_DATA, (400 * MIB,) * 2)
    yield controller
    assert controller.agent(token=TOKEN).ask("hi") == "hi"


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_compressed_turns_of_any_length_pass(sandbox, compression):
    agent = sandbox.controller().start().agent()
    for text in "hi", "word " * 100, "word " * 1_000_000:
        request = pb.TurnRequest(messages=[user(text)])
        call = agent.method("Turn")(request, timeout=agent.deadline, compression=compression)
        assert Turn(call).text() == text


@pytest.mark.parametrize("body", [
    b"no gzip", gzip.compress(REQUEST)[:-4], gzip.compress(REQUEST) + b"more", b"",
], ids=["junk", "cut", "followed", "empty"])
def test_a_broken_compressed_message_is_refused_and_not_logged(guarded, body):
    raw = Raw(guarded.address)
    with raw.socket:
        assert raw.call(
            "Turn", framed(body, compressed=1), grpc_encoding="gzip",
            authorization=f"Bearer {TOKEN}",
        ) == ("INTERNAL", "a message is not compressed as the call's grpc-encoding says")
    assert guarded.history().lines() == []


def test_a_small_message_that_inflates_to_a_gigabyte_is_refused(guarded):
    packer = zlib.compressobj()
    start = packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    bomb = framed(start + block * 1024, compressed=1)
    raw = Raw(guarded.address)
    with raw.socket:
        for method, limit in ("GetTurn", 4096), ("Turn", 64 * MIB):
            status, text = raw.call(
                method, bomb, grpc_encoding="deflate", authorization=f"Bearer {TOKEN}")
            assert status == "RESOURCE_EXHAUSTED" and f"limit of {limit}" in text


@pytest.mark.parametrize("method", ["GetTurn", "ChannelStream", "Subscribe"])
def test_a_long_first_message_is_refused(guarded, method):
    raw = Raw(guarded.address)
    with raw.socket:
        status, text = raw.call(method, framed(bytes(4097)), authorization=f"Bearer {TOKEN}")
    assert status == "RESOURCE_EXHAUSTED" and "limit of 4096" in text


def send_endless_message(raw, method, most, **headers):
    """Returns the stream, and whether the server took `most` bytes of the message."""
    stream = raw.open(method, **headers)
    return stream, raw.send(stream, framed(b"", 2000 * MIB)) and raw.send(stream, bytes(most))


def test_a_turn_with_no_token_is_refused_before_its_message_is_read(guarded):
    raw = Raw(guarded.address)
    with raw.socket:
        stream, was_taken = send_endless_message(raw, "Turn", MIB)
        assert not was_taken and raw.status(stream)[0] == "UNAUTHENTICATED"


@pytest.mark.parametrize("method", OPEN_TO_ALL)
def test_an_endless_message_from_a_stranger_is_cut_off(guarded, method):
    raw = Raw(guarded.address)
    with raw.socket:
        stream, was_taken = send_endless_message(raw, method, 20 * MIB)
        # gRPC's clients report this as RESOURCE_EXHAUSTED.
        assert not was_taken and raw.status(stream) == ("RESET", "ENHANCE_YOUR_CALM")


def test_a_crowd_of_strangers_shares_one_allowance_and_harms_no_agent(guarded):
    agent = guarded.agent(token=TOKEN)
    agent.ask("hi")
    crowd = [Raw(guarded.address) for _ in range(64)]
    for raw in crowd:
        assert raw.call("/grpc.health.v1.Health/Check", framed(b""))[0] == "OK"
    assert [send_endless_message(raw, "GetTurn", 3 * MIB)[1] for raw in crowd] == [False] * 64
    text = "x" * (10 * MIB)
    assert agent.ask(text) == text
    for raw in crowd:
        raw.socket.close()


def test_many_large_requests_on_one_new_connection_all_pass(sandbox):
    agent = sandbox.controller().start().agent()
    text = "x" * 300_000
    turns = [agent.start(text, conversation=f"c{number}") for number in range(100)]
    assert [turn.text() == text for turn in turns] == [True] * 100


def test_a_burst_of_short_turns_does_not_cancel_a_large_upload(sandbox):
    controller = sandbox.controller().start()
    large = Raw(controller.address)
    crowd = [Raw(controller.address) for _ in range(15)]
    stream = large.open("Turn")
    assert large.send(stream, framed(b"", 40 * MIB)) and large.send(stream, bytes(39 * MIB))
    for raw in crowd:
        raw.open("Turn")
        # Once the second call is answered, the server is waiting for the first call's request.
        assert raw.call("ListModels", framed(b""))[0] == "OK"
    for raw in crowd:
        assert raw.send(1, framed(b"?")) and raw.status(1)[0] == "INVALID_ARGUMENT"
        raw.socket.close()
    with large.socket:
        assert large.send(stream, bytes(MIB))
        assert large.status(stream)[0] == "INVALID_ARGUMENT", "the request was read to its end"


def test_a_header_that_never_ends_closes_a_strangers_connection(guarded):
    host, port = guarded.address.split(":")
    # With these, each stranger's quota is under 1 MiB.
    crowd = [socket.create_connection((host, int(port))) for _ in range(100)]
    watcher, raw = Raw(guarded.address), Raw(guarded.address)
    assert watcher.call("/grpc.health.v1.Health/Check", framed(b""))[0] == "OK"
    raw.exchange()
    # HEADERS with a value that is said to have 256 MiB, and then 1 MiB in CONTINUATION frames.
    start = b"\0\0\x08\1\0\0\0\0\1" + b"\0\1a\x7f\xff\xff\xff\x7f"
    more = b"\0\x40\0\x09\0\0\0\0\1" + b"a" * 16384
    raw.socket.sendall(raw.http.data_to_send() + start + more * 64)
    hang_up = select.poll()
    hang_up.register(raw.socket, select.POLLRDHUP)
    assert hang_up.poll(DEADLINE * 1000)
    guarded.log.wait("more than its quota and opened no call")
    assert watcher.call("/grpc.health.v1.Health/Check", framed(b""))[0] == "OK"
    for each in *crowd, watcher.socket, raw.socket:
        each.close()
