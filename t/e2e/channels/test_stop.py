"""A person writes !stop."""

import grpc
import pytest

from fakes.script import ToolCall
from fakes.slack import FakeSlack
from harness import procfs
from harness.channels import wait_settled
from harness.contract import pb, result, tool
from harness.real_runtime import Gate, bash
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
