"""Pauses, requests_per_minute and concurrency hold across replicas."""

import concurrent.futures
import threading

import grpc

from fakes import DEADLINE
from harness.client_replicas import client_replicas, start_all
from harness.http_protocols import PROTOCOLS
from harness.waiting import becomes_true

REQUEST = PROTOCOLS["messages"].request("Hi")


def post(rig, client="ci"):
    return rig.http(client).post(REQUEST)


def at_once(function, rigs):
    gate = threading.Barrier(len(rigs))

    def run(rig):
        gate.wait(DEADLINE)
        return function(rig)

    with concurrent.futures.ThreadPoolExecutor(len(rigs)) as pool:
        return list(pool.map(run, rigs))


def command(rig, *words):
    done = rig.controller.command("client", *words)
    assert done.returncode == 0, done.stderr


def test_racing_replicas_take_exactly_the_rate(sandbox):
    rigs = start_all(client_replicas(sandbox, 3, {"requests_per_minute": 7}))
    exchanges = at_once(post, rigs * 6)
    assert sorted(each.status for each in exchanges) == [200] * 7 + [429] * 11
    refused = next(each for each in exchanges if each.status == 429)
    assert 30 < int(refused.headers["retry-after"]) <= 60
    assert "limit of 7 requests a minute" in refused.error()["message"]

    # Two requests become a minute old. The refused ones have not counted.
    database = rigs[0].controller.database
    database.query("UPDATE client_requests SET at_ms = at_ms - 60000 WHERE number <= 2")
    assert [post(rig).status for rig in rigs] == [200, 200, 429]
    assert database.value("SELECT count(*) FROM client_requests") == 7


def test_racing_replicas_open_exactly_the_concurrency(sandbox):
    rigs = start_all(client_replicas(sandbox, 3, {"concurrency": 2}))
    replies = [rigs[0].provider.hold("Hel") for _ in range(2)]
    exchanges = at_once(lambda rig: rig.http("ci").stream(REQUEST), rigs * 4)
    assert sorted(each.status for each in exchanges) == [200] * 2 + [429] * 10
    error = rigs[0].agent("ci").start("Hi").status()
    assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and "2 open turns" in error.details()
    for reply in replies:
        reply.finish()
    assert all(each.answer() for each in exchanges if each.status == 200)


def test_a_place_is_free_at_any_replica_once_its_answer_has_come(sandbox):
    rigs = start_all(client_replicas(sandbox, 2, {"concurrency": 1}))
    for rig in rigs * 5:
        assert post(rig).status == 200
    agents = [rig.agent("ci") for rig in rigs]
    for agent in agents * 5:
        assert agent.ask("Hi") == "OK"
    assert post(rigs[0], "web").status == 200
    assert rigs[0].controller.database.query("SELECT name FROM limited_clients") == [("ci",)]


def test_a_place_outlasts_its_log_worker_but_not_its_server(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, {"concurrency": 1}))
    a.held_turn("ci", "one")
    a.controller.kill_worker("log")
    assert post(a, "web").status == 200 and post(b).status == 429
    a.controller.kill_worker("server")
    assert post(a, "web").status == 200 and post(b).status == 200
    a.held_turn("ci", "two")
    a.controller.crash()
    assert becomes_true(lambda: post(b).status == 200)


def test_without_the_database_a_limited_client_gets_503_and_loses_no_place(sandbox):
    [rig] = client_replicas(sandbox, 1, {"concurrency": 1, "requests_per_minute": 1})
    cable = sandbox.cable(rig.controller)
    rig.start().controller.log.expect("database")
    cable.cut()
    assert [post(rig).status for _ in range(3)] == [503] * 3
    failed = rig.controller.command("client", "pause", "web")
    assert failed.returncode == 1 and "run this again" in failed.stderr
    cable.mend()
    assert becomes_true(lambda: post(rig, "web").status == 200) and post(rig).status == 200


def test_a_pause_stops_the_client_at_every_replica(sandbox):
    a, b, cut_off, late = client_replicas(sandbox, 4, {})
    cable = sandbox.cable(cut_off.controller)
    start_all([a, b, cut_off])
    cut_off.controller.log.expect("database")
    turn, reply = b.held_turn("ci", "one")
    cut_off_turn, _ = cut_off.held_turn("ci", "two")
    cable.cut()
    command(a, "pause", "ci")
    reply.wait_hang_up()
    assert "paused" in turn.error().message
    cable.mend()
    assert "paused" in cut_off_turn.error().message
    for rig in a, b, cut_off, late.start():
        assert "paused" in post(rig).error()["message"] and post(rig, "web").status == 200

    command(late, "resume", "ci")
    for rig in a, b, cut_off, late:
        assert becomes_true(lambda: rig.figures("ci")["paused"] == 0) and post(rig).status == 200
