"""The contract of Subscribe and ChannelStream, with clients that share no code with ours."""

import pytest
from grpc import StatusCode

from fakes.images import png
from fakes.script import ToolCall
from harness.channels import SUBSCRIBED
from harness.contract import SERVICE, image, pb, result, text_of, tool, user
from harness.stand_in_channel import JOB_ID, StandInChannel, connect, controller_with_channel


@pytest.fixture
def controller(sandbox, provider):
    controller = controller_with_channel(sandbox, provider=provider).start()
    sandbox.job(controller).log.wait("llm-job: ready")
    return controller


@pytest.fixture
def chat(controller):
    return connect(controller)


def subscribe(controller, token=None, **fields):
    agent = controller.agent(token=token)
    mark = controller.log.mark()
    call = agent.method("Subscribe")(
        pb.SubscribeRequest(**fields), timeout=agent.deadline, metadata=agent.metadata
    )
    controller.log.wait(SUBSCRIBED, mark)
    return call


def answer(agent, message, **fields):
    return agent.start(
        user(*message.content), conversation=message.conversation, reply_to=message.id, **fields
    ).complete()


def test_the_originals_client_sets_no_field(controller, provider, agent, chat):
    inbox = subscribe(controller)
    first = chat.write("one", image(png(2, 2)))
    chat.write("two", chat="D2")
    message = next(inbox)
    assert (text_of(message), message.sender, message.conversation) == ("one", "U1", "default")
    assert message.content[1].image.data == png(2, 2)
    provider.reply("Wait.", ToolCall("bash", {"command": "ls"}))
    (call,) = agent.start(user(*message.content), tools=[tool()]).complete().tool_calls
    assert agent.ask(result(call.id, "a.txt")) == "OK"
    assert chat.take("send_message", chat="D1", message_id=first).content[0].text.text == "Wait."
    assert chat.post() == "OK"
    provider.reply("Two")
    agent.ask(user(*next(inbox).content))
    assert chat.post("D2") == "Two"
    assert controller.history().texts() == ["one", "Wait.", "a.txt", "OK", "two", "Two"]


def test_chats_are_delivered_side_by_side_and_each_in_order(controller, provider, agent, chat):
    for text, where in ("a1", "D1"), ("a2", "D1"), ("b1", "D2"):
        chat.write(text, chat=where)
        provider.reply(text.upper(), when=text)
    inbox = subscribe(controller, conversations=True)
    a1, b1 = next(inbox), next(inbox)
    assert (text_of(a1), text_of(b1)) == ("a1", "b1") and a1.conversation != b1.conversation
    answer(agent, b1)
    answer(agent, a1)
    a2 = next(inbox)
    assert a2.conversation == a1.conversation and a2.id != a1.id
    answer(agent, a2)
    assert [chat.post("D2"), chat.post(), chat.post()] == ["B1", "A1", "A2"]


def test_a_turn_that_names_another_message_is_not_posted(controller, provider, agent, chat):
    inbox = subscribe(controller)
    chat.write("one")
    message = next(inbox)
    provider.reply("Private")
    agent.ask("aside", reply_to="elsewhere")
    answer(agent, message)
    assert chat.post() == "OK"


def test_a_second_subscriber_takes_over_and_gets_a_replay(controller, provider, agent, chat):
    first, second = (subscribe(controller, conversations=True) for _ in range(2))
    chat.write("done")
    answer(agent, next(first))
    chat.write("unfinished")
    message = next(first)
    provider.reply("Wait.", ToolCall("bash", {"command": "ls"}))
    assert not answer(agent, message, request_id="r", tools=[tool()]).replayed
    first.cancel()
    assert next(second) == message
    assert answer(agent, message, request_id="r").replayed
    provider.reply("End")
    agent.ask(conversation=message.conversation, reply_to=message.id)
    assert [chat.post() for _ in range(3)] == ["OK", "Wait.", "End"]


def test_the_chat_is_told_after_three_deliveries(controller, chat):
    chat.write("one")
    for _ in range(3):
        inbox = subscribe(controller)
        assert text_of(next(inbox)) == "one"
        inbox.cancel()
    assert "error 503" in chat.post()


def test_a_repeated_message_is_acknowledged_and_dropped(controller, agent, chat):
    inbox = subscribe(controller)
    for text, message_id in ("one", "1"), ("one", "1"), ("two", "2"):
        chat.write(text, message_id=message_id)
    answer(agent, next(inbox))
    assert text_of(next(inbox)) == "two"


def test_subscribe_needs_the_token_and_a_job_does_not(sandbox):
    (sandbox.dir / "token").write_text("right\n")
    controller = controller_with_channel(sandbox, {"grpc.token_file": sandbox.dir / "token"})
    connect(controller.start()).write("one")
    for token in None, "wrong", JOB_ID:
        agent = controller.agent(token=token)
        call = agent.method("Subscribe")(
            pb.SubscribeRequest(), timeout=agent.deadline, metadata=agent.metadata
        )
        assert call.code() == StatusCode.UNAUTHENTICATED
    assert text_of(next(subscribe(controller, "right"))) == "one"


def test_a_malformed_subscription_is_refused(controller, agent):
    stub = agent.channel.stream_stream(f"/{SERVICE}/Subscribe")
    for requests in [], [b"\xff\xff"]:
        call = stub(iter(requests), timeout=agent.deadline)
        assert call.code() == StatusCode.INVALID_ARGUMENT and "SubscribeRequest" in call.details()
    assert not controller.log.find(SUBSCRIBED)


def test_a_wrong_job_is_refused_and_the_right_one_goes_on(controller, agent, chat):
    llm_job = controller.job_id()
    for changes in {"job_id": ""}, {"job_id": llm_job}, {"job_id": JOB_ID[:-1]}, {
        "channel_name": "other"
    }:
        other = StandInChannel(agent)
        other.offer(**changes)
        assert other.status().code() == StatusCode.PERMISSION_DENIED
    other = StandInChannel(agent)
    other.offer(channel_type="discord")
    assert other.status().code() == StatusCode.FAILED_PRECONDITION
    controller.log.expect('channel "chat" has the type slack')
    chat.write("one")
    assert text_of(next(subscribe(controller))) == "one"


def test_a_malformed_stream_ends_alone(controller, agent, chat):
    early = pb.ChannelInbound(user_message={"content": user("early").content, "chat": "D1"})
    for data in b"\xff\xff", b"", early.SerializeToString():
        other = StandInChannel(agent)
        other.send_bytes(data)
        assert other.status().code() == StatusCode.INVALID_ARGUMENT
    silent = StandInChannel(agent)
    silent.send_bytes(None)
    assert silent.status().code() == StatusCode.OK
    chat.send_bytes(b"\xfa\x07\x00")  # An event of a later version.
    chat.send(sent={"id": "unknown"})
    chat.write("one")
    chat.offer()
    assert chat.status().code() == StatusCode.INVALID_ARGUMENT
    again = connect(controller)
    again.send_bytes(b"\xff\xff")
    assert again.status().code() == StatusCode.INVALID_ARGUMENT
    assert text_of(next(subscribe(controller))) == "one"


def test_a_new_stream_replaces_the_old_and_gets_what_is_unposted(controller, provider, agent, chat):
    inbox = subscribe(controller)
    for text in "posted", "unposted":
        provider.reply(text)
        chat.write("hi")
        answer(agent, next(inbox))
    assert chat.post() == "posted"
    unposted = chat.take("send_message")
    unanswered = chat.write("unanswered")
    next(inbox)
    successor = connect(controller)
    assert chat.status().code() == StatusCode.UNAVAILABLE
    assert successor.take("send_message") == unposted
    assert successor.take("working", working=True).message_id == unanswered
