"""Bad frames and bad requests harm only the connection that sent them."""

import contextlib
import json
import socket
import struct

import pytest

from harness import procfs
from harness.socket_client import Connection, Runtime, framed, text, user

MIB = 1 << 20
REGISTER = {"method": "register", "params": {"role": "runtime"}}
SEND = {"id": 7, "method": "send", "params": {"content": [text("Hi")]}}
TURN = {"id": 7, "method": "turn", "params": {"messages": [user("Hi")]}}


def refusal(connection, payload):
    connection.write(payload)
    frame = connection.read()
    return frame["id"], frame["error"]["code"]


def test_bad_first_frames_get_their_codes_and_the_connection_lives(daemon):
    connection = daemon.connect(Runtime)
    for payload, expected in [
        (b"", (0, -32700)),
        (b"hello", (0, -32700)),
        (b'{"jsonrpc":"2.0"} {}', (0, -32700)),
        (b"[" * 100_000, (0, -32700)),
        (b"[]", (0, -32600)),
        (SEND | {"jsonrpc": "1.0"}, (7, -32600)),
        ({"id": 7}, (7, -32600)),
        ({"id": 7, "method": "send"}, (7, -32600)),
        (SEND | {"params": []}, (7, -32600)),
        (TURN, (7, -32600)),
        (SEND | {"method": "dance"}, (7, -32601)),
        (SEND | {"method": "send\0"}, (7, -32601)),
        (REGISTER | {"params": {"role": "king"}}, (0, -32602)),
    ]:
        assert refusal(connection, payload) == expected, payload
    assert connection.register().turn(user("Hi")).text == "OK"


def test_an_id_comes_back_as_it_was(daemon):
    connection = daemon.connect(Connection)
    for given in ('a "é"\n', -3, 1.5, 1 << 70):
        assert refusal(connection, TURN | {"id": given})[0] == given
    for unusable in (None, {}, "x" * 2000):
        assert refusal(connection, TURN | {"id": unusable})[0] == 0


def test_a_connection_keeps_its_role(daemon, runtime):
    assert refusal(runtime, SEND) == (7, -32600)
    assert refusal(runtime, REGISTER) == (0, -32600)
    sender = daemon.sent("Hi")
    runtime.answer(), sender.answer()
    assert refusal(sender, TURN) == (7, -32600)
    assert refusal(sender, REGISTER) == (0, -32600)


def test_bad_turns_are_refused_and_not_logged(daemon, runtime, provider):
    good = TURN["params"]
    for params in [
        {}, {"messages": {}}, {"messages": [1]}, {"messages": [{"role": "king", "content": []}]},
        {"messages": [{"role": "user", "content": "Hi"}]}, {"messages": [user([{"type": "song"}])]},
        {"messages": [user([{"type": "image", "media_type": "image/png", "data": "!"}])]},
        {"messages": [user("x")] * 10_001},
        good | {"system": 1}, good | {"agent": []}, good | {"request_id": 1},
        good | {"finish": "yes"}, good | {"tools": {}}, good | {"tools": [{}]},
    ]:
        assert refusal(runtime, TURN | {"params": params}) == (7, -32602), str(params)[:200]
    assert provider.requests == [] and daemon.history().texts() == []
    assert daemon.exchange(runtime) == "OK\n"


def test_bad_messages_are_refused_and_not_delivered(daemon, runtime):
    sender = daemon.sender()
    for content in [
        None, "Hi", [], [1], [{"type": "song"}], [{"type": "text"}],
        [{"type": "thinking", "text": "hm"}], [text("x")] * 10_001, [text("x" * 15 * MIB)],
    ]:
        sender.write(SEND | {"params": {"content": content}})
        assert sender.read().get("error", {}).get("code") == -32602, str(content)[:200]
    assert daemon.exchange(runtime) == "OK\n"


def test_any_text_stays_text(daemon, runtime, provider):
    words = 'a\0b "\\ \x1b[2J \u2028 🟥\n'
    provider.reply(words)
    assert daemon.exchange(runtime, words) == words + "\n"
    assert provider.last.dialogue == [("user", words)]


@pytest.mark.parametrize("start", [struct.pack(">I", 16 * MIB + 1), b"\xff" * 4, b"GET / HTTP/1.1"])
def test_a_frame_that_is_too_long_ends_the_connection(daemon, runtime, start):
    connection = daemon.connect(Connection)
    connection.socket.sendall(start)
    (frame,) = connection.read_to_end()
    assert frame["error"]["code"] == -32600 and "16 MiB" in frame["error"]["message"]
    assert daemon.exchange(runtime) == "OK\n"


def test_a_frame_of_the_greatest_length_is_taken(runtime):
    runtime.write(json.dumps({"jsonrpc": "2.0"} | TURN).encode().ljust(16 * MIB))
    assert runtime.reply().text == "OK"


def test_a_frame_cut_at_any_byte_is_dropped(daemon, runtime):
    whole = framed(SEND)
    for length in range(len(whole)):
        connection = daemon.connect(Connection)
        connection.socket.sendall(whole[:length])
        connection.socket.shutdown(socket.SHUT_WR)
        assert connection.read_to_end() == []
    assert daemon.exchange(runtime) == "OK\n"


def test_a_frame_that_comes_a_byte_at_a_time_holds_nobody_up(daemon, runtime):
    slow, other = daemon.sender(), daemon.connect(Connection)
    for byte in framed(SEND):
        # The round trip has the daemon read each byte by itself.
        assert refusal(other, TURN) == (7, -32600)
        slow.socket.sendall(bytes([byte]))
    assert slow.read() == {"id": 7, "result": {"status": "delivered"}}
    assert runtime.human_message() == [text("Hi")]


def test_a_sender_that_does_not_read_holds_nobody_up(daemon, runtime, provider):
    parts = ["x" * 100_000] * 6
    provider.reply(*parts)
    deaf = daemon.sent("Hi")
    assert runtime.answer().text == "".join(parts)
    assert daemon.exchange(runtime) == "OK\n"
    assert deaf.answer() == "".join(parts) + "\n"


def test_a_client_that_leaves_too_much_unread_is_closed(daemon, runtime):
    connection = daemon.connect(Connection)
    requests = framed(TURN | {"id": "x" * 1000}) * 1000
    with pytest.raises(ConnectionError):
        for _ in range(80):
            connection.socket.sendall(requests)
    daemon.log.wait("warn server: closing a connection: more than 64 MiB was left unread")
    assert daemon.exchange(runtime) == "OK\n"


def test_connections_past_512_are_turned_away(daemon, runtime):
    with contextlib.ExitStack() as stack:
        for _ in range(511):
            last = daemon.connect(Connection)
            stack.callback(last.close)
            assert refusal(last, TURN) == (7, -32600)
        (frame,) = daemon.connect(Connection).read_to_end()
        assert frame["error"]["code"] == -32001
        done = daemon.run("send", "Hi")
        assert done.returncode == 1 and "limit of 512 connections" in done.stderr
    assert runtime.turn(user("Hi")).text == "OK"
    assert daemon.exchange(runtime) == "OK\n"


def test_a_connection_waits_while_descriptors_are_out(daemon, runtime):
    server = daemon.worker_pid("server")
    procfs.require_access(server)
    runtime.turn(user("Warm"))
    with procfs.out_of_descriptors(server):
        sender = daemon.sender()
        sender.write(SEND)
        assert refusal(runtime, SEND) == (7, -32600)
    assert sender.read()["result"] == {"status": "delivered"}
