"""A person writes !stop."""

import grpc
import pytest

from fakes.script import ToolCall
from fakes.slack import FakeSlack
from harness import procfs
from harness.channels import wait_settled
from harness.contract import pb, result, tool
from harness.real_runtime import Gate, StoppableTask, bash
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true


@pytest.fixture
def slack(sandbox):
    return sandbox.platform(FakeSlack())


def test_stop_ends_the_answer_and_the_next_message_goes_on(answering, slack, provider):
    reply = provider.hold("Once")
    slack.write(slack.dm(), "one")
    reply.wait_request()
    slack.write(slack.dm(), "two")
    slack.write(slack.dm(), " !Stop ")
    reply.wait_hang_up()
    slack.wait_posts(slack.dm(), 2)
    slack.write(slack.dm(), "!stop")
    slack.wait_posts(slack.dm(), 3)
    wait_settled(answering)
    assert slack.posts(slack.dm()) == ["Stopped.", "OK", "There is nothing to stop."]
    assert not any(b"!stop" in request.raw.lower() for request in provider.requests)


@pytest.mark.parametrize("answering", ["runtime", "sidecar"], indirect=True)
def test_stop_ends_the_runtimes_commands(sandbox, answering, slack, provider):
    gate = Gate(sandbox.dir)
    provider.reply(gate.call, bash(f"touch {sandbox.dir}/second"))
    slack.write(slack.dm(), "Go")
    (shell,) = gate.runs()
    slack.write(slack.dm(), "!stop")
    assert becomes_true(lambda: not procfs.is_alive(shell))
    slack.write(slack.dm(), "Next")
    slack.wait_posts(slack.dm(), 2)
    assert slack.posts(slack.dm()) == ["Stopped.", "OK"]
    first, second = (item[2] for item in provider.last.dialogue if item[0] == "result")
    assert "task was cancelled" in first and "Not run" in second
    assert not (sandbox.dir / "second").exists()


def test_an_older_agent_is_refused_and_other_chats_are_not_touched(sandbox, provider):
    controller = controller_with_channel(sandbox, provider=provider).start()
    sandbox.job(controller).log.wait("llm-job: ready")
    channel, agent = connect(controller), controller.agent()
    request = pb.SubscribeRequest(conversations=True)
    messages = agent.method("Subscribe")(request, timeout=agent.deadline)
    tasks = {}
    for chat in ("D1", "D2"):
        channel.write("Go", chat=chat)
        message = next(messages)
        tasks[chat] = {"conversation": message.conversation, "reply_to": message.id}
        provider.reply(ToolCall("bash", {}, "t1"))
        agent.start("Go", tools=[tool()], **tasks[chat]).complete()

    channel.write("!stop", chat="D1")
    assert channel.post("D1") == "Stopped."
    status = agent.start(result("t1", "late"), **tasks["D1"]).status()
    assert status.code() == grpc.StatusCode.FAILED_PRECONDITION and "cancelled" in status.details()
    assert agent.ask(result("t1", "done"), **tasks["D2"]) == "OK"
    channel.write("Next", chat="D1")
    assert next(messages).content[0].text.text == "Next"


@pytest.mark.parametrize("place", ["dm", "room"])
def test_stop_works_on_each_platform_and_after_a_mention(sandbox, platform, provider, place):
    controller = sandbox.chat_controller(platform, provider).start()
    controller.wait_online()
    sandbox.grpc_runtime(controller)
    chat, other = getattr(platform, place)(), getattr(platform, place)(1)
    reply = provider.hold("Once")
    platform.write(chat, "Go")
    reply.wait_request()
    platform.write(other, "!stop")
    assert platform.wait_posts(other, 1) == ["There is nothing to stop."]
    platform.write(chat, "!stop")
    reply.wait_hang_up()
    platform.write(chat, "Next")
    assert platform.wait_posts(chat, 2) == ["Stopped.", "OK"]


@pytest.mark.parametrize("place", ["dm", "room"])
@pytest.mark.parametrize("platform", ["discord"], indirect=True)
def test_stop_works_as_a_reply_to_the_bot(sandbox, platform, provider, place):
    sandbox.chat_controller(platform, provider).start().wait_online()
    chat = getattr(platform, place)()
    platform.write(chat, "Hello")
    platform.wait_posts(chat, 1)
    reply = provider.hold("Once")
    platform.write(chat, "Go")
    reply.wait_request()
    platform.write_reply(chat, "!stop", to=platform.posted(chat)[0]["id"])
    reply.wait_hang_up()
    assert platform.wait_posts(chat, 2) == ["OK", "Stopped."]


def test_stop_gets_through_a_full_queue(sandbox, provider):
    controller = controller_with_channel(sandbox, provider=provider).start()
    sandbox.job(controller).log.wait("llm-job: ready")
    channel, reply = connect(controller), provider.hold("Once")
    sandbox.grpc_runtime(controller)
    for number in range(101):
        channel.write(f"Message {number}", chat="D1")
    assert "too many messages" in channel.post("D1")
    reply.wait_request()
    channel.write("!stop", chat="D1")
    reply.wait_hang_up()
    assert [channel.post("D1"), channel.post("D1")] == ["Stopped.", "OK"]


@pytest.mark.parametrize("busy_with", ["answer", "command"])
@pytest.mark.parametrize("answering", ["runtime", "sidecar"], indirect=True)
def test_stop_with_the_released_runtime(
    released_runtime, sandbox, answering, slack, provider, busy_with
):
    task = StoppableTask(sandbox.dir, provider, busy_with)
    slack.write(slack.dm(), "Go")
    task.wait_busy()
    slack.write(slack.dm(), "!stop")
    slack.wait_posts(slack.dm(), 1)
    slack.write(slack.dm(), "Next")
    task.let_end()
    slack.wait_posts(slack.dm(), 2)
    wait_settled(answering)
    assert slack.posts(slack.dm()) == ["Stopped.", "OK"]
    assert len(provider.requests) == 2 and provider.last.dialogue[-1] == ("user", "Next")
