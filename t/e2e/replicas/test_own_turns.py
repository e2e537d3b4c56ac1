"""Any replica serves any gRPC turn, and a conversation still runs one at a time."""

import os
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from fakes.script import ToolCall
from harness.contract import result, text_of, tool
from harness.erasure import erase
from harness.replicas import WAITS, appends_stuck, start_all, states, stopped
from harness.waiting import becomes_true

AWAY = "an append found the database away"


@pytest.fixture
def pair(sandbox, provider):
    return start_all(sandbox.replicas(2, provider))


def sent(provider):
    return [item[-1] for item in provider.last.dialogue]


def begin(replica, provider, **fields):
    """The reply and the turn that keep the default conversation busy at that replica."""
    reply = provider.hold("Hel")
    turn = replica.agent().start("first", **fields)
    turn.next_delta()
    return reply, turn


def wait_behind(replica, *messages, **fields):
    mark = replica.log.mark()
    turn = replica.agent().start(*messages, **fields)
    replica.log.wait(WAITS, mark)
    return turn


def holds(replica):
    return replica.database.value("SELECT count(*) FROM holds")


def test_a_tool_loop_goes_from_replica_to_replica(pair, provider):
    a, b = (replica.agent() for replica in pair)
    provider.reply(ToolCall("bash", {}, id="t1"))
    a.start("one", tools=[tool()]).complete()
    assert b.ask(result("t1", "README")) == "OK"
    assert a.ask("two") == b.ask("three") == "OK"
    assert sent(provider)[-5:] == ["README", "OK", "two", "OK", "three"]
    assert provider.last.body["tools"][0]["name"] == "bash"
    assert pair[0].history().chain_breaks() == [] and holds(pair[0]) == 0


def test_catching_up_reads_only_the_new_lines(pair, provider):
    a, b = (replica.agent() for replica in pair)
    a.ask("one")
    b.ask("two")
    pair[0].database.query("UPDATE lines SET bytes = overlay(bytes PLACING '!' FROM 1) "
                           "WHERE number = 2")
    a.ask("three")
    assert sent(provider) == ["one", "OK", "two", "OK", "three"]


def test_replicas_take_turns_in_the_order_of_asking(sandbox, provider):
    a, b, c = start_all(sandbox.replicas(3, provider))
    reply, first = begin(a, provider)
    turns = [wait_behind(c, "at c"), wait_behind(b, "at b"), a.agent().start("at a")]
    a.wait_queued(2)
    assert b.agent().ask("beside", conversation="other") == "OK"
    assert len(provider.requests) == 2

    reply.finish("lo")
    assert [turn.text() for turn in [first, *turns]] == ["Hello", "OK", "OK", "OK"]
    assert sent(provider) == ["first", "Hello", "at c", "OK", "at b", "OK", "at a"]


def test_busy_agents_never_overlap(pair, provider):
    def talk(number):
        agent = pair[number % 2].agent()
        for i in range(5):
            agent.ask(f"{number}-{i}")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(talk, range(6)))
    assert pair[0].history().outline() == ["turn", "user", "assistant"] * 30
    assert [len(request.dialogue) for request in provider.requests] == list(range(1, 60, 2))


@pytest.mark.parametrize("limit", [0, 1])
def test_a_waiter_has_the_queues_limit(sandbox, provider, limit):
    a, b = start_all(sandbox.replicas(2, provider, {"turns.max_queued": limit}))
    reply, first = begin(a, provider)
    waiting = [wait_behind(b, "waits") for _ in range(limit)]
    status = b.agent().start("too many").status()
    assert status.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and "max_queued" in status.details()
    reply.finish("lo")
    assert [turn.text() for turn in [first, *waiting]] == ["Hello"] + ["OK"] * limit


def test_a_waiter_that_hangs_up_leaves_the_line(pair, provider):
    reply, first = begin(pair[0], provider)
    wait_behind(pair[1], "abandoned").hang_up()
    assert becomes_true(lambda: holds(pair[0]) == 1)
    first.hang_up()
    reply.wait_hang_up()
    pair[1].agent().ask("next")
    assert "abandoned" not in pair[0].history().texts()
    assert pair[0].history().outline()[2] == "cancelled"


@pytest.mark.parametrize("agent", ["", "router"])
def test_a_retry_at_another_replica_gets_the_stored_answer(pair, provider, agent):
    pair[1].agent().ask("earlier", agent=agent)
    reply, first = begin(pair[0], provider, request_id="r1", agent=agent)
    retry = wait_behind(pair[1], "first", request_id="r1", agent=agent)
    reply.finish("lo")
    assert first.text() == text_of(retry.complete()) == "Hello"
    assert len(provider.requests) == 2 and pair[0].history().texts().count("first") == 1


@pytest.mark.parametrize("victim", ["replica", "server"])
def test_a_turn_of_a_killed_replica_counts_as_failed(pair, provider, victim):
    a, b = pair
    _, first = begin(a, provider, request_id="r1")
    assert states(b) == ["open"]
    retry = wait_behind(b, "first", request_id="r1")
    if victim == "replica":
        a.crash()
    else:
        a.kill_worker("server")
    assert first.status().code() == grpc.StatusCode.UNAVAILABLE
    assert retry.text() == "OK" and sent(provider) == ["first"]
    assert b.history().outline() == ["turn", "user", "turn", "assistant"]
    assert states(b) == ["cut_off", "answered"]


def test_a_replica_that_has_lost_its_hold_cannot_write(sandbox, provider):
    a, b = sandbox.replicas(2, provider)
    a.configure({"history.postgres_timeout": 2})
    start_all([a, b])
    a.log.allow("database")
    reply, first = begin(a, provider)
    with stopped(a):
        assert b.agent().ask("second") == "OK"
    reply.finish("lo")
    assert "another replica took conversation" in first.error().message
    assert first.error().code == 503
    assert a.agent().ask("third") == "OK"
    assert a.history().texts() == ["first", "second", "OK", "third", "OK"]
    assert a.history().chain_breaks() == []


@pytest.mark.parametrize("loss", ["session", "log worker"])
def test_a_hold_outlasts_a_lost_connection(pair, provider, loss):
    a, b = pair
    reply, first = begin(a, provider)
    for replica in pair:
        replica.log.allow("database")
    if loss == "session":
        a.database.end_sessions()
    else:
        a.kill_worker("log")
    assert becomes_true(lambda: a.database.value(
        "SELECT count(server) = 2 FROM sessions WHERE session_is_alive(id)"))
    second = wait_behind(b, "second")
    reply.finish("lo")
    assert (first.text(), second.text()) == ("Hello", "OK")


def test_a_reset_waits_for_a_turn_elsewhere_and_holds_there(pair, provider):
    a, b = pair
    reply, first = begin(a, provider, request_id="r1")
    with ThreadPoolExecutor(1) as pool:
        reset = pool.submit(b.command, "reset")
        b.log.wait(WAITS)
        reply.finish("lo")
        assert first.text() == "Hello" and reset.result().returncode == 0
    assert a.agent().ask("afresh", request_id="r1") == "OK"
    assert sent(provider) == ["afresh"]


def test_an_erasure_elsewhere_leaves_nothing_in_memory(pair, provider):
    a, b = pair
    a.agent().ask("secret", request_id="r1")
    erase(b, "default")
    for text in ("one", "two"):
        b.agent().ask(text)
    a.agent().ask("three", request_id="r1")
    assert sent(provider) == ["one", "OK", "two", "OK", "three"]


def test_turns_fail_while_the_database_is_away_but_an_answer_is_kept(sandbox, provider):
    [replica] = sandbox.replicas(1, provider)
    cable = sandbox.cable(replica)
    agent = start_all([replica])[0].agent()
    replica.log.allow("database")
    agent.ask("in memory", conversation="known")
    reply, first = begin(replica, provider)
    cable.cut()
    reply.finish("lo")
    replica.log.wait(AWAY)
    for conversation in ("default", "known", "new"):
        status = agent.start("no", conversation=conversation).status()
        assert status.code() == grpc.StatusCode.UNAVAILABLE and "database" in status.details()
    assert len(provider.requests) == 2

    cable.mend()
    assert first.text() == "Hello" and agent.ask("next") == "OK"
    assert replica.history().texts() == ["first", "Hello", "next", "OK"]


@pytest.mark.skipif(not os.environ.get("TB_TEST_REAL_TIMEOUTS"),
                    reason="it waits for a minute; set TB_TEST_REAL_TIMEOUTS")
def test_an_answer_that_a_long_outage_loses_fails_with_503(sandbox, provider):
    [replica] = sandbox.replicas(1, provider)
    cable = sandbox.cable(replica)
    agent = start_all([replica])[0].agent()
    agent.deadline += 60
    replica.log.allow("database")
    reply = provider.hold("Hel")
    first = agent.start("first")
    first.next_delta()
    cable.cut()
    reply.finish("lo")
    error = first.error()
    assert error.code == 503 and "database" in error.message
    cable.mend()
    assert becomes_true(replica.database.live_replicas)
    assert agent.start().text() == "OK" and sent(provider) == ["first"]


def test_an_answer_whose_commit_was_not_confirmed_is_stored_once(sandbox, provider):
    a, b = sandbox.replicas(2, provider)
    cable = sandbox.cable(a)
    start_all([a, b])
    a.log.allow("database")
    reply, first = begin(a, provider)
    with appends_stuck(a, "default"):
        reply.finish("lo")
        assert becomes_true(lambda: a.database.value(
            "SELECT count(*) FROM pg_locks JOIN session_processes USING (pid) WHERE NOT granted"))
        cable.silence_replies()
    assert b.agent().ask("second") == "OK"
    cable.cut()
    a.log.wait(AWAY)
    cable.mend()
    assert first.text() == "Hello"
    assert a.history().texts() == ["first", "Hello", "second", "OK"]
