"""One client's load cannot take another's share."""

import contextlib
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import grpc
import pytest

from harness.clients import ClientsRig
from harness.figures import model_status, status
from harness.raw_grpc import framed
from harness.waiting import becomes_true

MIB = 1 << 20
STRANGERS_ROOM = 256


def start(sandbox, changes):
    return ClientsRig(sandbox, {"noisy": {}, "quiet": {}}, changes).start()


def quiet_is_served(rig, text="Hi"):
    assert rig.agent("quiet").ask(text, conversation=f"c{len(rig.provider.requests)}") == "OK"
    assert rig.http("quiet").post(rig.api.protocol.request(text)).status == 200


def list_models(rig, client):
    return rig.raw().call("ListModels", framed(b""), authorization=f"Bearer {rig.tokens[client]}")


def silent_connection(address):
    host, port = address.split(":")
    return socket.create_connection((host, int(port)))


def test_a_client_alone_gets_nine_tenths_of_the_open_turns(sandbox):
    rig = start(sandbox, {"turns.max_open": 10})
    held = [rig.held_turn("noisy", f"n{i}") for i in range(9)]
    error = rig.agent("noisy").start("Hi").status()
    assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and "its share" in error.details()
    quiet_is_served(rig)

    # The other can have each place that it gives up.
    for number, (turn, reply) in enumerate(held[:4]):
        reply.finish()
        turn.complete()
        rig.held_turn("quiet", f"q{number}")
        assert "its share" in rig.agent("noisy").start("Hi").status().details()


def test_clients_take_turns_at_a_models_job(sandbox):
    rig = start(sandbox, {"models.0.concurrency": 1})
    _, reply = rig.held_turn("noisy", "first")
    turns = []
    for client in ["noisy"] * 4 + ["quiet"] * 2:
        turns.append(rig.agent(client).start(client, conversation=f"c{len(turns)}"))
        assert becomes_true(lambda: model_status(rig.controller)["turns"]["waiting"] == len(turns))
    reply.finish()
    assert [turn.text() for turn in turns] == ["OK"] * 6
    order = [request.dialogue[-1][-1] for request in rig.provider.requests[1:]]
    assert order == ["noisy", "quiet", "noisy", "quiet", "noisy", "noisy"]


def test_a_place_at_a_job_is_kept_for_others_and_the_job_is_kept_too(sandbox):
    rig = start(sandbox, {"models.0.concurrency": 10, "turns.start_timeout": 2})
    held = [rig.held_turn("noisy", f"n{i}") for i in range(9)]
    waiting = rig.agent("noisy").start("Hi")
    assert becomes_true(lambda: model_status(rig.controller)["turns"]["waiting"] == 1)
    quiet_is_served(rig)
    assert not becomes_true(lambda: model_status(rig.controller)["jobs"]["starts"] > 1, 2.5)
    held[0][1].finish()
    assert waiting.text() == "OK"


def test_stalled_uploads_leave_memory_for_others(sandbox):
    rig = start(sandbox, {"max_memory_mib": 64})
    uploads = [rig.stalled_upload("noisy", MIB // 2, MIB // 2 - 1) for _ in range(140)]
    assert uploads[-1].finish().status == 503
    assert 55 * MIB < status(rig.controller)["memory"]["used_bytes"] < 59 * MIB
    quiet_is_served(rig, "x" * (MIB // 2))


def test_unread_answers_past_the_limit_do_not_shut_others_out(sandbox, protocol):
    rig = start(sandbox, {"max_memory_mib": 16})
    replies = [rig.provider.hold() for _ in range(8)]
    for reply in replies:
        rig.http("noisy").send(protocol.request("Hi"))
        reply.wait_request()
    for reply in replies:
        reply.finish("x" * (7 * MIB))
    assert becomes_true(lambda: rig.figures("noisy")["turns"]["completed"] == len(replies))
    assert status(rig.controller)["memory"]["used_bytes"] > 16 * MIB
    assert rig.http("noisy").post(protocol.request("Hi")).status == 503
    quiet_is_served(rig)


def test_stalled_calls_leave_room_for_anothers_large_request(sandbox):
    rig = start(sandbox, {})
    for _ in range(300):
        rig.stalled_turn("noisy")
    rig.agent("quiet").start("x" * (15 * MIB), finish=True).complete()
    assert len(rig.history("quiet").texts()[0]) == 15 * MIB


def test_a_burst_of_one_client_does_not_hold_up_anothers_log(sandbox):
    rig = start(sandbox, {})
    noisy, log_worker = rig.agent("noisy"), rig.controller.worker_pid("log")
    quiet_is_served(rig)
    os.kill(log_worker, signal.SIGSTOP)
    turns = [noisy.start("noisy", conversation=f"n{i}") for i in range(100)]
    assert becomes_true(lambda: rig.figures("noisy")["turns"]["open"] == 100)
    since = rig.controller.log.mark()
    turns.append(rig.agent("quiet").start("quiet"))
    assert becomes_true(lambda: rig.figures("quiet")["turns"]["open"] == 1)
    os.kill(log_worker, signal.SIGCONT)
    assert {turn.text() for turn in turns} == {"OK"}
    rig.controller.log.wait(r"clients/\w+/.*line 2 has hash", since, 101)
    order = [m[1] for m in rig.controller.log.find(r"clients/(\w+)/.*line 2 has hash", since)]
    assert order.index("quiet") < 20


def test_connections_are_shared(sandbox):
    rig = start(sandbox, {"grpc.max_connections": 10, "http.max_connections": 10})
    codes = [list_models(rig, "noisy")[0] for _ in range(12)]
    assert codes == ["OK"] * 9 + ["RESOURCE_EXHAUSTED"] * 3
    uploads = [rig.stalled_upload("noisy") for _ in range(12)]
    assert [upload.has_head() for upload in uploads] == [False] * 9 + [True] * 3
    assert "its share" in uploads[-1].finish().error()["message"]
    quiet_is_served(rig)


def test_connections_without_a_token_push_out_only_each_other(sandbox):
    rig = start(sandbox, {"grpc.max_connections": 10, "http.max_connections": 10})
    http, (raw, _) = rig.http("quiet"), rig.stalled_turn("quiet")
    kept = http.connect()
    http.ask("Hi", connection=kept)
    with contextlib.ExitStack() as opened:
        for address in rig.api.address, rig.controller.address:
            crowd = [opened.enter_context(silent_connection(address))
                     for _ in range(STRANGERS_ROOM + 40)]
            crowd[20].settimeout(10)
            while crowd[20].recv(1000):  # Until it is closed.
                pass
        quiet_is_served(rig)
        http.ask("Hi", connection=kept)
        bearer = f"Bearer {rig.tokens['quiet']}"
        assert raw.call("ListModels", framed(b""), authorization=bearer)[0] == "OK"


@pytest.mark.parametrize("method, token", [("Turn", True), ("GetTurn", False)])
def test_open_calls_are_shared(sandbox, method, token):
    rig = start(sandbox, {"turns.max_open": 4})
    bearer = f"Bearer {rig.tokens['noisy']}" if token else None
    for _ in range(42):
        raw = rig.raw()
        for _ in range(200):
            last = raw.open(method, authorization=bearer)
        raw.call("/no/method", framed(b""))
    assert "its share" in raw.status(last)[1]
    quiet_is_served(rig)


def test_a_flood_fails_no_turn_of_another_client(sandbox, protocol):
    rig = start(sandbox, {
        "turns.max_open": 30, "models.0.concurrency": 20, "max_memory_mib": 32,
        "grpc.max_connections": 40, "http.max_connections": 100})
    for _ in range(30):
        rig.provider.hold("So", when="Flood")
    agent, stops = rig.agent("noisy"), Event()
    turns = [agent.start("Flood", conversation=f"n{i}") for i in range(60)]
    for _ in range(100):
        rig.stalled_upload("noisy", MIB // 2, MIB // 2 - 1)
        rig.stalled_turn("noisy")

    def go_on_flooding():
        crowd = []
        while not stops.is_set():
            agent.start("Flood", conversation="more").status()
            assert rig.http("noisy").post(protocol.request("Flood")).status in (429, 503)
            crowd += [silent_connection(a) for a in (rig.api.address, rig.controller.address)]
            while len(crowd) > 4 * STRANGERS_ROOM:
                crowd.pop(0).close()
        for each in crowd:
            each.close()

    with ThreadPoolExecutor() as pool:
        flood = pool.submit(go_on_flooding)
        try:
            own = rig.agent("quiet")
            for number in range(25):
                assert own.ask("Hi", conversation=f"q{number}") == "OK"
                assert rig.http("quiet").post(protocol.request("Hi")).status == 200
        finally:
            stops.set()
        flood.result()
    assert rig.figures("noisy")["turns"]["open"] == 27
    for turn in turns:
        turn.hang_up()
    assert not any(rig.figures("quiet")["refusals"].values())
