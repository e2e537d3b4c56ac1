"""Each chat message gets its one reply, whatever becomes of the replicas and the database."""

import contextlib
import json
import signal

import pytest

from harness.channels import inbox
from harness.chat_replicas import LEADS, STOPS_LEADING, ChatReplicas
from harness.real_runtime import Gate
from harness.replicas import stopped
from harness.waiting import becomes_true


@contextlib.contextmanager
def fault(rig, replica, kind):
    """Lasts for the block, unless it is a kill."""
    for each in rig.all:
        each.log.allow("error (server|log): ")
    if kind == "kill":
        replica.crash()
        yield
    elif kind == "stop":
        with stopped(replica):
            yield
    else:
        rig.cables[replica].cut()
        yield
        rig.cables[replica].mend()


@pytest.mark.parametrize("kind", ["kill", "stop", "cut"])
def test_the_runtimes_task_outlasts_the_leader(sandbox, provider, kind):
    rig = ChatReplicas(sandbox, provider, to_be_stopped=0 if kind == "stop" else None)
    (other,) = rig.others
    sandbox.grpc_runtime(other)
    rig.wait_for_agent()
    gate = Gate(sandbox.dir)
    provider.reply("Looking", gate.call)
    rig.write("one")
    gate.runs()
    rig.slack.wait_posts(rig.chat, 1)
    assert becomes_true(lambda: not inbox(other, "reply"))
    reply = provider.hold("Found")
    gate.open()
    reply.wait_request()

    with fault(rig, rig.leader, kind):
        reply.finish()
        other.wait_online()
        assert rig.posts(2) == ["Looking", "Found"]
    if kind != "kill":
        rig.leader.log.wait(STOPS_LEADING)
    assert becomes_true(lambda: len(rig.slack.sockets.open) == 1)
    rig.write("two")
    assert rig.posts(3) == ["Looking", "Found", "OK"]
    assert len(gate.runs()) == 1 and len(provider.requests) == 3
    assert len(other.log.find("an agent has subscribed")) == 1


@pytest.mark.parametrize("kind", ["kill", "stop", "cut"])
def test_a_message_outlasts_the_replica_of_its_agent(sandbox, provider, kind):
    rig = ChatReplicas(sandbox, provider, to_be_stopped=1 if kind == "stop" else None)
    (other,) = rig.others
    subscription = rig.subscribe(other)
    rig.write("one")
    task = subscription.next_task()
    reply = provider.hold("Lost")
    turn = other.agent().start("one", request_id="r1", **task)
    turn.next_delta()

    with fault(rig, other, kind):
        assert rig.subscribe(rig.leader).next_task() == task
        assert rig.leader.agent().ask("one", request_id="r1", **task) == "OK"
    reply.finish()
    assert rig.posts(1) == ["OK"]


def test_an_answer_that_was_stored_by_a_replica_that_then_died_is_posted(sandbox, provider):
    rig = ChatReplicas(sandbox, provider)
    (other,) = rig.others
    subscription = rig.subscribe(other)
    rig.write("one")
    task = subscription.next_task()
    reply = provider.hold("Found")
    turn = other.agent().start("one", request_id=f"{task['reply_to']}-0", **task)
    turn.next_delta()

    rig.database.query(
        "CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'; "
        "CREATE TRIGGER lose BEFORE INSERT ON replica_messages "
        "FOR EACH ROW EXECUTE FUNCTION lose()")
    reply.finish()
    assert becomes_true(lambda: b"Found" in other.history(task["conversation"]).read())
    other.crash()

    sandbox.grpc_runtime(rig.leader)
    assert rig.posts(1) == ["Found"] and len(provider.requests) == 1


def test_a_leader_that_was_stopped_leaves_its_replies_to_the_next(sandbox, provider):
    rig = ChatReplicas(sandbox, provider, to_be_stopped=0)
    rig.slack.fail_next("chat.postMessage", "ratelimited", 429, retry_after=2)
    rig.write("one")
    rig.leader.log.wait("a reply must wait")
    with fault(rig, rig.leader, "stop"):
        assert rig.posts(1) == ["OK"]
    rig.leader.log.wait(STOPS_LEADING)
    assert becomes_true(lambda: len(rig.slack.sockets.open) == 1)
    assert rig.posts(1) == ["OK"]


def test_a_post_during_an_outage_of_the_database_is_not_made_again(sandbox, provider):
    rig = ChatReplicas(sandbox, provider)
    post = rig.slack.hold_next_post(stored=True)
    rig.write("one")
    post.wait_arrived()
    mark = rig.leader.log.mark()
    with fault(rig, rig.others[0], "cut"), fault(rig, rig.leader, "cut"):
        rig.leader.log.wait(STOPS_LEADING)
        post.release()
        assert becomes_true(lambda: not rig.slack.sockets.open)
    rig.leader.wait_online(since=mark)
    rig.write("two")
    assert rig.posts(2) == ["OK", "OK"] and not rig.others[0].log.find(LEADS)


def test_a_leader_that_stops_hands_over_before_its_turns_end(sandbox, provider):
    rig = ChatReplicas(sandbox, provider)
    (other,) = rig.others
    post = rig.slack.hold_next_post(stored=True)
    rig.write("one")
    post.wait_arrived()
    reply = provider.hold("Slow")
    rig.write("two")
    reply.wait_request()

    rig.leader.master.signal(signal.SIGTERM)
    rig.leader.log.wait("handing over the replies")
    post.release()
    other.wait_online()
    reply.finish()
    assert rig.leader.master.wait() == 0
    assert rig.posts(2) == ["OK", "Slow"] and len(provider.requests) == 2


def test_after_a_handover_an_agent_is_not_sent_what_it_has(sandbox, provider):
    rig = ChatReplicas(sandbox, provider)
    (other,) = rig.others
    subscription = rig.subscribe(other)
    rig.write("one")
    task = subscription.next_task()
    rig.leader.quit()
    other.wait_online()
    rig.write("two")
    other.agent().ask("one", conversation=task["conversation"])
    assert subscription.next().content[0].text.text == "two"
    assert rig.slack.wait_posts(rig.chat, 1) == ["OK"]


def test_a_task_may_lose_its_leader_often_but_not_for_ever(sandbox, provider):
    rig = ChatReplicas(sandbox, provider, 1)
    subscription = rig.subscribe(rig.leader)
    rig.write("one")

    def progress():
        return [(each.get("under_way"), each["deliveries"], each["lost_leaders"])
                for each in inbox(rig.leader, "progress").values()]

    for lost in range(2):
        if lost:
            subscription = rig.subscribe(rig.leader.start())
        subscription.next_task()
        assert becomes_true(lambda: progress() == [(True, 1, lost)]), progress()
        rig.leader.crash()
    assert not rig.slack.posts(rig.chat)

    ((key, value),) = inbox(rig.leader, "progress").items()
    rig.database.query("UPDATE inbox SET value = %s WHERE key = %s",
                       json.dumps(value | {"lost_leaders": 15}).encode(), key)
    rig.leader.start()
    assert "could not answer (error 503)" in rig.posts(1)[0]
