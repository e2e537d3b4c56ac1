"""Legal load under a cgroup's memory limit waits or is refused, and kills no process.

By default the limits and the crowds are a quarter of their size with TB_TEST_FULL_MEMORY.
"""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from harness import socket_client
from harness.agent import Turn
from harness.contract import pb, user
from harness.figures import status
from harness.heavy_load import (
    MIB, answering_provider, ask_unless_refused, assert_none_was_killed, stall_frame,
    stall_grpc_uploads, start_within,
)
from harness.raw_grpc import Raw, framed
from harness.waiting import becomes_true

SCALE = 4 if os.environ.get("TB_TEST_FULL_MEMORY") else 1


def test_what_is_stored_under_a_limit_loads_under_it(sandbox):
    controller = sandbox.controller(answering_provider(sandbox))
    cgroup = start_within(sandbox, controller, 450)
    agent = controller.agent()
    refusal = agent.start("\0" * 20 * MIB).status()
    assert refusal.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert "takes 121 MiB as JSON, but the memory limit allows 28 MiB" in refusal.details()
    agent.start("\0" * (4 * MIB + MIB // 2), finish=True).complete()
    assert controller.restart().ask("hi") == "OK"
    assert_none_was_killed(controller, cgroup)


@pytest.mark.parametrize("limited", ["controller", "job"])
def test_many_large_conversations_get_a_turn_at_once(sandbox, limited):
    provider = answering_provider(sandbox)
    if limited == "job":
        controller = sandbox.external_controller(provider).start()
        cgroup, count = sandbox.cgroup(128 * SCALE), 15 * SCALE
        sandbox.job(controller, wrapper=cgroup.wrapper)
    else:
        controller, count = sandbox.controller(provider), 30 * SCALE
        cgroup = start_within(sandbox, controller, 256 * SCALE)
    agent = controller.agent(deadline=60 * SCALE)
    agent.start("x" * 10_000_000, conversation="c0", finish=True).complete()
    for number in range(1, count):
        controller.history(f"c{number}").path.write_bytes(
            controller.history("c0").path.read_bytes())

    turns = [agent.start("hi", conversation=f"c{number}") for number in range(count)]
    assert controller.agent().ask("hi", conversation="bystander") == "OK"
    assert [turn.text() for turn in turns] == ["OK"] * count
    assert_none_was_killed(controller, cgroup)


def test_unread_answers_give_way(sandbox):
    controller = sandbox.controller(answering_provider(sandbox))
    cgroup, count = start_within(sandbox, controller, 256 * SCALE), 10 * SCALE
    with contextlib.closing((raw := Raw(controller.address)).socket):
        for number in range(count):
            request = pb.TurnRequest(messages=[user("answer=13")], conversation=f"c{number}")
            raw.http.send_data(raw.open("Turn"), framed(request.SerializeToString()), True)
        raw.socket.sendall(raw.http.data_to_send())
        controller.wait_queued(1, f"c{count - 1}")
        agent = controller.agent()
        while status(controller)["turns"]["open"] > 0:
            assert agent.ask("hi") == "OK"
    assert_none_was_killed(controller, cgroup)
    assert all(controller.history(f"c{n}").path.stat().st_size > 13 * MIB for n in range(count))


def test_stalled_frames_give_way(sandbox):
    daemon = sandbox.daemon()
    cgroup = start_within(sandbox, daemon, 256)
    runtime = daemon.runtime()
    stalled = [daemon.connect(socket_client.Connection) for _ in range(16 * SCALE - 1)]
    stall_frame(stalled[0].socket, 15, 10)
    with ThreadPoolExecutor(len(stalled)) as pool:
        pool.map(lambda each: stall_frame(each.socket, 15, 0.5), stalled[1:])
    assert daemon.exchange(runtime, "hi").strip() == "hi"
    error = stalled[0].read()["error"]
    assert error["code"] == 503 and "had stalled" in error["message"]
    assert_none_was_killed(daemon, cgroup)


def test_a_stalled_grpc_upload_gives_way(sandbox):
    controller = sandbox.controller(changes={"max_memory_mib": 256 * SCALE}).start()
    raw = stall_grpc_uploads(controller, 2 * SCALE, 48 if SCALE == 1 else 64)
    request = pb.TurnRequest(messages=[user("x" * 300_000)], finish=True)
    with raw.socket:
        assert controller.agent().ask("x" * 300_000) == "x" * 300_000
        code, text = raw.status(3 + 4 * (SCALE - 1))
        assert code == "RESOURCE_EXHAUSTED" and "had stalled" in text
        assert raw.call("Turn", framed(request.SerializeToString()))[0] == "OK"
    assert becomes_true(lambda: status(controller)["memory"]["used_bytes"] < 4 * MIB)


def test_an_inflated_request_counts(sandbox):
    controller = sandbox.controller(changes={"max_memory_mib": 32}).start()
    agent = controller.agent()
    request = pb.TurnRequest(messages=[user("x" * 20 * MIB)])
    call = agent.method("Turn")(request, timeout=agent.deadline, compression=grpc.Compression.Gzip)
    assert "send less, or raise max_memory_mib" in Turn(call).status().details()
    assert ask_unless_refused(agent, "hi")
