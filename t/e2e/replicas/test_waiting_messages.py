"""What the operator's commands and odd requests do to chat messages whose agent is at another
replica than the leader."""

import signal

import grpc
import pytest

from harness.archives import export, import_into
from harness.channels import inbox
from harness.chat_replicas import LEADS, ChatReplicas, Subscription
from harness.client_replicas import client_replicas
from harness.contract import pb, text_of
from harness.erasure import SECRET, assert_verifies, erase, files_with
from harness.replicas import start_all
from harness.stand_in_channel import JOB_ID, connect, controller_with_channel
from harness.waiting import becomes_true

ERASED = "This conversation was erased, and your message with it."


@pytest.fixture
def clients(sandbox):
    """The leader and another replica. The channel belongs to the client "ci"."""
    rigs = client_replicas(sandbox, 2, {}, {
        "channels": [{"name": "chat", "type": "slack", "job_id_file": "chat.id", "client": "ci"}],
        "launcher": "external", "models.0.job_id_file": "main.id", "models.0.secret_dir": None})
    for rig in rigs:
        (rig.controller.dir / "chat.id").write_text(JOB_ID)
        (rig.controller.dir / "main.id").write_text(JOB_ID[::-1])
    rigs[0].start().controller.log.wait(LEADS)
    sandbox.job(rigs[1].start().controller)
    return rigs


def subscribe(rig, client):
    agent = rig.agent(client)
    call = agent.method("Subscribe")(
        pb.SubscribeRequest(subscription_id="s"), timeout=agent.deadline, metadata=agent.metadata)
    call.initial_metadata()
    return call


def test_an_erasure_takes_the_chats_messages_and_leaves_those_of_others(sandbox, provider):
    rig = ChatReplicas(sandbox, provider, 3)
    subscription = rig.subscribe(rig.others[0])
    rig.write(SECRET)
    rig.write(SECRET + " too")
    task = subscription.next_task()
    room = rig.slack.room()
    rig.slack.write(room, "elsewhere")
    other_task = subscription.next_task()
    reply = provider.hold("So")
    turn = rig.others[1].agent().start(SECRET, **task)
    turn.next_delta()

    erase(rig.others[0], task["conversation"])
    reply.wait_hang_up()
    assert turn.error().code in (410, 499)
    assert rig.slack.wait_posts(rig.chat, 2) == [ERASED] * 2
    assert files_with(rig.leader, SECRET) == set()
    late = rig.others[0].agent().start(SECRET, **task)
    assert late.status().code() == grpc.StatusCode.FAILED_PRECONDITION

    assert rig.others[1].agent().ask("elsewhere", **other_task) == "OK"
    assert rig.slack.wait_posts(room, 1) == ["OK"]
    rig.write("anew")
    cancel = subscription.next()
    assert (cancel.cancel, cancel.id) == (True, task["reply_to"])
    while (message := subscription.next()).cancel:
        pass
    assert text_of(message) == "anew" and rig.slack.posts(rig.chat) == [ERASED] * 2
    assert_verifies(rig.leader)


def test_an_imported_message_reaches_an_agent_that_had_subscribed(sandbox, provider):
    old = controller_with_channel(sandbox)
    old.database = None
    old.configure({"history.postgres_file": None})
    connect(old.start()).write("Still waiting")
    database = sandbox.database()
    leader, other = (controller_with_channel(sandbox, provider=provider) for _ in range(2))
    for replica in leader, other:
        replica.use_database(database)
    leader.start().log.wait(LEADS)
    sandbox.job(*start_all([other]))
    subscription = Subscription(other)
    assert becomes_true(lambda: inbox(leader, "agent"))

    assert import_into(other, export(old))["skipped_files"] == []
    assert other.agent().ask("Still waiting", **subscription.next_task()) == "OK"
    assert connect(leader).post() == "OK"
    assert becomes_true(lambda: not inbox(leader, "message"))


@pytest.mark.parametrize("way", ["command", "reload"])
def test_a_pause_is_not_held_against_a_message(clients, way):
    """A reload reaches one replica first, so the leader sees only that the agent has gone."""
    leader, other = clients

    def set_paused(is_paused):
        if way == "reload":
            other.reload({"ci": {"paused": is_paused}})
        else:
            done = other.controller.command("client", "pause" if is_paused else "resume", "ci")
            assert done.returncode == 0, done.stderr

    channel = connect(leader.controller)
    channel.write("one")
    channel.write("two")
    for _ in range(4):  # More than the deliveries that may fail.
        subscription = subscribe(other, "ci")
        assert text_of(next(subscription)) == "one"
        set_paused(True)
        assert subscription.code() == grpc.StatusCode.PERMISSION_DENIED
        set_paused(False)
    subscription = subscribe(other, "ci")
    for text in "ONE", "TWO":
        other.provider.reply(text)
        message = next(subscription)
        other.agent("ci").ask(text_of(message), reply_to=message.id)
        assert channel.post() == text == text_of(message).upper()


def test_another_client_can_neither_answer_a_message_nor_end_its_subscription(clients):
    leader, other = clients
    own, channel = subscribe(leader, "ci"), connect(leader.controller)
    channel.write("one")
    message, stranger = next(own), other.agent("web")
    assert stranger.ask("one", reply_to=message.id) == "OK"
    stranger.method("Unsubscribe")(
        pb.UnsubscribeRequest(subscription_id="s"), metadata=stranger.metadata)
    other.provider.reply("Mine")
    other.agent("ci").ask("one", reply_to=message.id)
    assert channel.post() == "Mine"
    channel.write("two")
    assert text_of(next(own)) == "two"


def test_odd_names_in_a_turn_get_the_answers_that_one_controller_gives(sandbox, provider):
    rig = ChatReplicas(sandbox, provider)
    agent, subscription = rig.others[0].agent(), rig.subscribe(rig.others[0])
    rig.write("one")
    task = subscription.next_task()
    for odd in "é" * 40, "x" + "é" * 40, task["reply_to"] + "\0", task["reply_to"] + "0", '"\\\n':
        assert agent.ask(odd, conversation="notes", reply_to=odd) == "OK"
        invalid = agent.start("one", conversation=odd + "/", reply_to="none")
        assert invalid.status().code() == grpc.StatusCode.INVALID_ARGUMENT
        agent.method("Unsubscribe")(pb.UnsubscribeRequest(subscription_id=odd), timeout=5)
    provider.reply("ONE")
    agent.ask("one", **task)
    assert rig.posts(1) == ["ONE"]


@pytest.mark.parametrize("lack", ["database", "leader"])
def test_a_replica_that_stops_does_not_wait_for_a_task_that_cannot_end(sandbox, provider, lack):
    rig = ChatReplicas(sandbox, provider,
                       changes={"grpc.drain_delay": 0.01, "grpc.drain_timeout": 600})
    (other,) = rig.others
    subscription = rig.subscribe(other)
    rig.write("one")
    subscription.next_task()
    other.master.signal(signal.SIGTERM)
    other.log.wait("moving the clients")
    if lack == "database":
        other.log.allow("error (server|log): ")
        rig.cables[other].cut()
    else:
        rig.leader.crash()
    assert subscription.call.code() == grpc.StatusCode.UNAVAILABLE
    assert other.master.wait() == 0 and len(inbox(other, "message")) == 1
