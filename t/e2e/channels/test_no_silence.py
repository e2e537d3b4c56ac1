"""Whoever wrote gets an answer or a reason, from each of our own agents."""

import time

import pytest

from fakes.script import Cut, Finish, HttpError, Thinking
from fakes.slack import FakeSlack
from harness.channels import wait_settled
from harness.process import run
from harness.real_runtime import bash

BUSY = HttpError(529, "Overloaded", {"retry-after-ms": "10"})
ALL_REASONING = (Thinking("Hmm"), Finish("max_tokens"))
NO_TEXT = "reached its token limit before it wrote any text.*raise the model's max_tokens"


@pytest.fixture
def slack(sandbox):
    return sandbox.platform(FakeSlack())


@pytest.fixture(params=["send", "chat"])
def command(request, sandbox, provider):
    """The instance, and a function that sends it a message from the command line."""
    if request.param == "chat":
        controller = request.getfixturevalue("controller")
        return controller, lambda: run("chat", "--controller", controller.address, "hi")
    daemon = sandbox.daemon(provider).start()
    sandbox.real_runtime(daemon)
    return daemon, lambda: daemon.run("send", "hi")


def posts_for(answering, slack, count):
    """All that one message gets in reply."""
    before = len(slack.posts(slack.dm()))
    slack.write(slack.dm(), "hi")
    slack.wait_posts(slack.dm(), before + count)
    wait_settled(answering)
    posts = slack.posts(slack.dm())[before:]
    assert len(posts) == count
    return posts


def test_a_chat_and_the_operator_are_told_of_a_missing_answer(answering, slack, provider):
    provider.reply(*ALL_REASONING)
    assert "token limit before it wrote an answer" in posts_for(answering, slack, 1)[0]
    answering.log.wait(f"warn server: conversation .*{NO_TEXT}")

    provider.reply("Once upon", Finish("max_tokens"))
    assert posts_for(answering, slack, 2) == [
        "Once upon", "The answer was cut off at the model's token limit. Ask it to go on.",
    ]
    answering.log.wait("warn server: .*the answer was cut .*raise max_tokens")

    for steps in ([Finish()], [" \n"]):
        provider.reply(*steps)
        assert "ended with an empty answer" in posts_for(answering, slack, 1)[0]
    answering.log.wait("warn server: .*the model's answer was empty; ask again", count=2)


@pytest.mark.parametrize("answering", ["alone"], indirect=True)
def test_a_flood_of_failed_messages_does_not_flood_the_log(answering, slack, provider):
    for n in range(12):
        provider.reply(BUSY)
        provider.reply(HttpError(401, "Bad key"))
        slack.write(slack.dm(), f"message {n}")
    slack.wait_posts(slack.dm(), 12)
    answering.quit()
    assert answering.log.wait_end()
    assert len(answering.log.find('channel "chat": .*failed')) == 10
    answering.log.expect("left out 2 more lines about chat messages that failed")


def test_a_tool_call_that_nobody_runs_is_no_silence(chatting, platform, provider):
    provider.reply(bash("true"))
    assert "stopped before the model wrote an answer" in posts_for(chatting, platform, 1)[0]
    chatting.log.wait("warn server: .*the agent stopped before the model wrote any text")


def test_a_chat_hears_only_the_last_try(answering, slack, provider):
    provider.reply(HttpError(529, "Overloaded", {"retry-after": "1"}))
    provider.reply("Hel", Cut())
    provider.reply("Hello")
    start = time.monotonic()
    assert posts_for(answering, slack, 1) == ["Hello"]
    assert time.monotonic() - start >= 1
    assert [request.dialogue for request in provider.requests] == [[("user", "hi")]] * 3

    for _ in range(4):
        provider.reply(BUSY)
    assert "(error 529)" in posts_for(answering, slack, 1)[0]
    provider.reply(HttpError(429, "Tomorrow", {"retry-after": "61"}))
    assert "(error 429)" in posts_for(answering, slack, 1)[0]
    assert posts_for(answering, slack, 1) == ["OK"]
    assert len(provider.requests) == 3 + 4 + 1 + 1


@pytest.mark.parametrize("answering", ["runtime", "sidecar"], indirect=True)
def test_a_retry_in_a_tool_loop_repeats_no_call_and_no_text(sandbox, answering, slack, provider):
    provider.reply("Working", bash(f"echo once >> {sandbox.dir}/runs"))
    provider.reply(BUSY)
    provider.reply("Done")
    assert posts_for(answering, slack, 2) == ["Working", "Done"]
    assert (sandbox.dir / "runs").read_text() == "once\n"
    assert provider.requests[1].dialogue == provider.requests[2].dialogue


def test_a_command_with_no_answer_fails_with_the_reason(command, provider):
    instance, ask = command
    for steps, status, text, reason in [
        (ALL_REASONING, 1, "", "raise the model's max_tokens"),
        ([Finish()], 1, "", "the model's answer was empty"),
        (["Once", Finish("max_tokens")], 0, "Once", "the answer was cut"),
    ]:
        provider.reply(*steps)
        done = ask()
        assert (done.returncode, done.stdout.strip()) == (status, text)
        assert reason in done.stderr
        instance.log.wait(f"warn server: conversation .*{reason}")


def test_a_command_tries_again_unless_that_would_double_its_text(command, provider):
    _, ask = command
    for steps, status, text, requests in [
        ([[BUSY]] * 3 + [["Hello"]], 0, "Hello", 4),
        ([[BUSY]] * 4, 1, "", 4),
        ([["Hel", Cut()]], 1, "Hel", 1),
        ([["Next"]], 0, "Next", 1),
    ]:
        before = len(provider.requests)
        for reply in steps:
            provider.reply(*reply)
        done = ask()
        assert (done.returncode, done.stdout.strip()) == (status, text)
        assert len(provider.requests) - before == requests
