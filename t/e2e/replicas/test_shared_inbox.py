"""One replica runs the channels and the inbox, and agents call any."""

import base64
import json
import os

import grpc
import pytest

from fakes.script import ToolCall
from harness import procfs
from harness.channels import inbox
from harness.chat_replicas import LEADS, ChatReplicas
from harness.contract import pb, result, text_of, tool
from harness.real_runtime import Gate
from harness.replicas import start_all
from harness.stand_in_channel import StandInChannel, connect, controller_with_channel
from harness.waiting import becomes_true


@pytest.fixture
def rig(sandbox, provider):
    return ChatReplicas(sandbox, provider, 3)


def test_each_turn_of_a_task_may_run_at_another_replica(rig, provider):
    subscription = rig.subscribe(rig.others[0])
    rig.write("one")
    rig.write("two")
    task = subscription.next_task()
    for number, replica in enumerate(reversed(rig.all)):
        provider.reply(f"step {number}", ToolCall("bash", {}, f"t{number}"))
        message = result(f"t{number - 1}", "done") if number else "one"
        replica.agent().start(message, tools=[tool()], **task).complete()
    assert rig.others[1].agent().ask(result("t2", "done"), **task) == "OK"

    # This turn names no message, so it works on the one that is delivered in its conversation.
    provider.reply("second")
    rig.others[1].agent().ask("two", conversation=subscription.next_task()["conversation"])
    assert rig.posts(5) == ["step 0", "step 1", "step 2", "OK", "second"]
    assert len(rig.slack.sockets.greeted) == 1
    assert not any(replica.log.find(LEADS) for replica in rig.others)
    assert becomes_true(lambda: rig.database.value("SELECT count(*) FROM replica_messages") == 0)


def test_a_turn_that_can_have_no_task_causes_no_replica_message(rig):
    rig.database.query(
        "CREATE TABLE sent (body text); "
        "CREATE FUNCTION copy_message() RETURNS trigger LANGUAGE plpgsql "
        "AS $$BEGIN INSERT INTO sent VALUES (convert_from(NEW.body, 'UTF8')); RETURN NEW; END$$; "
        "CREATE TRIGGER copy BEFORE INSERT ON replica_messages "
        "FOR EACH ROW EXECUTE FUNCTION copy_message()")
    agent = rig.others[0].agent()
    assert agent.ask("Hello", conversation="notes") == agent.ask("Hello") == "OK"
    messages = [json.loads(body) for body, in rig.database.query("SELECT body FROM sent")]
    assert [each["conversation"] for each in messages if each["type"] == "open_turn"] == ["default"]


def test_only_the_leader_takes_a_job_and_its_large_message_reaches_another(sandbox, provider):
    database = sandbox.database()
    leader, other = (controller_with_channel(sandbox, provider=provider) for _ in range(2))
    for replica in leader, other:
        replica.use_database(database)
    channel = connect(leader.start())
    start_all([other])

    def refusal():
        stream = StandInChannel(other.agent())
        assert not stream.register()
        return stream.call.details()

    assert becomes_true(lambda: "does not run the channels" in refusal())

    text = 'é"\\\n\0' + base64.b64encode(os.urandom(2 << 20)).decode()
    channel.write(text)
    agent = other.agent()
    assert text_of(next(agent.method("Subscribe")(pb.SubscribeRequest(), timeout=20))) == text


def test_stop_and_reset_reach_a_task_at_another_replica(sandbox, rig, provider):
    sandbox.grpc_runtime(rig.others[0])
    rig.wait_for_agent()
    reply = provider.hold("Once")
    rig.write("one")
    reply.wait_request()
    rig.write("!stop")
    reply.wait_hang_up()

    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    rig.write("two")
    (shell,) = gate.runs()
    (progress,) = inbox(rig.leader, "progress").values()
    done = rig.others[1].command("reset", "--conversation", progress["conversation"])
    assert done.returncode == 0, done.stderr
    assert becomes_true(lambda: not procfs.is_alive(shell))

    rig.write("three")
    assert rig.posts(2) == ["Stopped.", "OK"]
    assert provider.last.dialogue == [("user", "three")]


def test_the_next_turn_of_a_stopped_task_is_refused_at_any_replica(rig, provider):
    subscription = rig.subscribe(rig.others[0])
    rig.write("one")
    task = subscription.next_task()
    rig.write("!stop")
    assert subscription.next().cancel
    status = rig.others[1].agent().start("one", **task).status()
    assert status.code() == grpc.StatusCode.FAILED_PRECONDITION and "cancelled" in status.details()
    assert rig.posts(1) == ["Stopped."] and not provider.requests


def test_unsubscribe_works_at_any_replica_and_is_no_failure(rig):
    agent = rig.others[1].agent()
    subscription = rig.subscribe(rig.others[0])
    rig.write("one")
    for _ in range(4):  # More than the deliveries that may fail.
        subscription.next_task()
        agent.method("Unsubscribe")(pb.UnsubscribeRequest(subscription_id=subscription.id))
        assert list(subscription.call) == []
        subscription = rig.subscribe(rig.others[0])
    agent.ask("one", **subscription.next_task())
    assert rig.posts(1) == ["OK"]
