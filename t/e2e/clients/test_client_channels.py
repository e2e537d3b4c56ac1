"""A channel's messages go only to its client."""

import grpc
import pytest

from harness import ROOT
from harness.archives import install_history
from harness.channels import inbox, wait_settled
from harness.clients import ClientsRig
from harness.contract import pb, text_of
from harness.http_api import protocols
from harness.stand_in_channel import JOB_ID, connect

CHANNEL = {"name": "chat", "type": "slack", "job_id_file": "chat.id", "client": "ci"}


@pytest.fixture
def rig(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {}, "default": {}}, {
        "launcher": "external", "channels": [CHANNEL], "models.0.job_id_file": "main.id",
        "models.0.secret_dir": None}, protocol)
    (rig.controller.dir / "chat.id").write_text(JOB_ID)
    (rig.controller.dir / "main.id").write_text(JOB_ID[::-1])
    sandbox.job(rig.start().controller)
    return rig


def subscribe(rig, client, **fields):
    agent = rig.agent(client)
    stream = agent.method("Subscribe")(
        pb.SubscribeRequest(subscription_id="s", **fields), timeout=agent.deadline,
        metadata=agent.metadata)
    stream.initial_metadata()
    return stream


def rest_of(rig, client, stream):
    """Ends the subscription, and returns what it had yet to read."""
    agent = rig.agent(client)
    agent.method("Unsubscribe")(pb.UnsubscribeRequest(subscription_id="s"), metadata=agent.metadata)
    return list(stream)


def answer(rig, client, message, text):
    rig.provider.reply(text)
    rig.agent(client).ask(text_of(message), conversation=message.conversation, reply_to=message.id)


@pytest.mark.parametrize("apart", [False, True])
def test_only_the_channels_client_gets_and_answers_a_message(rig, apart):
    others = {name: subscribe(rig, name, cancels=True) for name in ("web", "default")}
    own, channel = subscribe(rig, "ci", conversations=apart), connect(rig.controller)
    channel.write("Hello")
    message = next(own)
    assert message.conversation.startswith("chat-D1-" if apart else "default")
    for name in others:
        answer(rig, name, message, "Not mine")
        rig.agent(name).ask("Hi", conversation=message.conversation)
        assert rest_of(rig, name, others[name]) == []
    answer(rig, "ci", message, "Mine")
    assert channel.post() == "Mine"
    assert rig.history("ci", message.conversation).texts() == ["Hello", "Mine"]


def test_a_cancel_neither_reaches_nor_shows_to_another_client(rig):
    other, own = (subscribe(rig, name, cancels=True) for name in ("web", "ci"))
    channel = connect(rig.controller)
    channel.write("Hello")
    message = next(own)
    channel.write("!stop")
    assert channel.post() == "Stopped." and next(own).cancel
    assert "cancelled" in rig.agent("ci").start("Hello", reply_to=message.id).status().details()
    assert rig.agent("web").ask("Hello", reply_to=message.id) == "OK"
    assert rest_of(rig, "web", other) == []


def test_the_controllers_own_turns_are_the_clients_until_it_has_an_agent(rig):
    rig.reload({}, {"channels.0.target_model": "main"})
    assert rest_of(rig, "web", subscribe(rig, "web")) == []
    channel = connect(rig.controller)
    channel.write("Hello")
    assert channel.post() == "OK"
    wait_settled(rig.controller)
    [log] = rig.controller.histories("ci").values()
    assert log.events("turn")[0]["client"] == "ci"
    assert not rig.controller.histories("web") and not rig.controller.histories()

    assert rest_of(rig, "ci", subscribe(rig, "ci")) == []
    rig.restart()
    connect(rig.controller).write("For the agent")
    assert text_of(next(subscribe(rig, "ci"))) == "For the agent"


@pytest.mark.parametrize("restarts", [False, True])
def test_waiting_messages_follow_their_channel_to_another_client(rig, restarts):
    old, channel = subscribe(rig, "ci"), connect(rig.controller)
    channel.write("One")
    channel.write("Two")
    assert text_of(next(old)) == "One"
    rig.reload({}, {"channels.0.client": "web"})
    assert rest_of(rig, "ci", old) == []
    if restarts:
        rig.restart()
    old, new = subscribe(rig, "ci"), subscribe(rig, "web", conversations=True)
    assert text_of(next(new)) == "One" and len(inbox(rig.controller, "message/")) == 2
    assert rest_of(rig, "ci", old) == []


def test_a_removed_client_loses_its_subscription_and_its_messages_wait(rig):
    old, other = subscribe(rig, "ci"), subscribe(rig, "default")
    connect(rig.controller).write("Hello")
    message = next(old)
    rig.reload({"ci": None}, {"channels": []})
    assert old.code() == grpc.StatusCode.UNAUTHENTICATED
    answer(rig, "default", message, "Not mine")
    assert rest_of(rig, "default", other) == []
    rig.restart()
    rig.agent("default").ask(finish=True, reply_to=message.id)
    rig.reload({}, {"channels": [CHANNEL | {"client": "web"}]})
    assert next(subscribe(rig, "web")).id == message.id and not inbox(rig.controller, "reply/")


def test_a_subscription_ends_with_its_own_token_only(rig):
    kept, withdrawn = subscribe(rig, "ci"), subscribe(rig, "web")
    (rig.controller.dir / "tokens/web").write_text("another-token-for-web")
    rig.reload({"ci": {"token_sha256": ["0" * 64]}})
    assert withdrawn.code() == grpc.StatusCode.UNAUTHENTICATED
    connect(rig.controller).write("Hello")
    assert text_of(next(kept)) == "Hello"


@protocols("responses")
def test_the_stored_sample_still_loads(rig, protocol, sandbox):
    rig.controller.quit()
    install_history(rig.controller, ROOT / "t/samples/with-clients")
    rig.controller.configure({"channels.0.target_model": "main"})
    sandbox.job(rig.start().controller)
    assert rig.agent("ci").ask("Hi", request_id="1") == "Hello ci"
    earlier = rig.history("ci", "relayed").records()[-1]["response_id"]
    exchange = rig.http("ci").post(protocol.request("More", previous_response_id=earlier))
    assert (exchange.conversation, exchange.turn) == ("relayed", 2)
    assert text_of(next(subscribe(rig, "ci"))) == "Waiting"


def test_a_pause_loses_no_message_that_the_controller_answers(rig):
    rig.reload({}, {"channels.0.target_model": "main"})
    channel = connect(rig.controller)
    reply = rig.provider.hold("So")
    channel.write("Hello")
    # More often than a message is ever delivered.
    for _ in range(6):
        reply.wait_request()
        rig.controller.command("client", "pause", "ci")
        reply.wait_hang_up()
        reply = rig.provider.hold("So")
        rig.controller.command("client", "resume", "ci")
    reply.finish(" far")
    assert channel.post() == "So far"


def test_a_paused_clients_messages_wait_for_its_agent(rig):
    old, channel = subscribe(rig, "ci"), connect(rig.controller)
    channel.write("One")
    next(old)
    rig.reload({"ci": {"paused": True}})
    channel.write("Two")
    assert old.code() == subscribe(rig, "ci").code() == grpc.StatusCode.PERMISSION_DENIED
    rig.reload({"ci": {"paused": None}})
    new = subscribe(rig, "ci")
    for text in "One", "Two":
        answer(rig, "ci", next(new), text.upper())
        assert channel.post() == text.upper()


def test_the_controllers_own_turn_waits_for_the_clients_concurrency(rig):
    rig.reload({"ci": {"concurrency": 1}}, {"channels.0.target_model": "main"})
    _, reply = rig.held_turn("ci", "busy")
    channel = connect(rig.controller)
    channel.write("Hello")
    rig.controller.log.wait("over concurrency")
    reply.finish()
    assert channel.post() == "OK"


def test_a_paused_clients_messages_cannot_fill_the_inbox(rig):
    rig.reload({"ci": {"paused": True}})
    channel = connect(rig.controller)
    for number in range(922):
        channel.write("Hello", chat=f"D{number % 10}")
    assert "too many messages" in channel.post("D1")
    assert len(inbox(rig.controller, "message/")) == 921
