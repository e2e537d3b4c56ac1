"""A reply that is interrupted by a reload or a clean stop goes on at its next part."""

import os
import secrets
import signal

import pytest

from fakes.slack import FakeSlack
from harness import procfs
from harness.channels import channel, inbox, wait_settled
from harness.waiting import becomes_true

PARTS = [f"{number:02}" + "x" * 3000 for number in range(19)]
JOB = {
    "job.type": "channel", "job.name": "chat",
    "job.secret_dir": "secrets/chat", "job.job_id_file": "chat.id",
}
HANDING_OVER = "handing over"


@pytest.fixture
def slack(sandbox):
    """Discord would hide a repeat, by its nonce."""
    return sandbox.platform(FakeSlack())


def begin_reply(slack, provider):
    """Returns the fourth post, which Slack has taken and not yet answered. A second reply waits."""
    posts = [slack.hold_next_post(stored=True) for _ in range(4)]
    for post in posts[:3]:
        post.release()
    provider.reply("\n".join(PARTS), when="one")
    slack.write(slack.dm(), "one")
    slack.write(slack.dm(), "two")
    posts[3].wait_arrived()
    return posts[3]


def check_posts(controller, slack):
    slack.wait_posts(slack.dm(), len(PARTS) + 1)
    wait_settled(controller)
    assert [post[:2] for post in slack.posts(slack.dm())] == [p[:2] for p in PARTS] + ["OK"]
    assert not inbox(controller, "posted")


@pytest.fixture
def controller(sandbox, slack, provider):
    controller = sandbox.chat_controller(slack, provider).start()
    controller.wait_online()
    return controller


def test_a_reload_that_replaces_the_job(controller, slack, provider):
    post = begin_reply(slack, provider)
    controller.reload({"channels.0.allow_from": [slack.user()]})
    slack.wait_online(2)
    post.release()
    check_posts(controller, slack)


def test_a_restart_of_the_controller(controller, slack, provider):
    post = begin_reply(slack, provider)
    controller.reload({"grpc.drain_timeout": 0})
    controller.master.signal(signal.SIGTERM)
    controller.log.wait(HANDING_OVER)
    post.release()
    assert controller.master.wait() == 0
    assert [entry["parts"] for entry in inbox(controller, "posted").values()] == [4]
    check_posts(controller.start(), slack)


def test_a_job_that_exits_while_slack_asks_it_to_wait(controller, slack, provider):
    post = begin_reply(slack, provider)
    slack.fail_next("chat.postMessage", "ratelimited", 429, retry_after=2)
    post.release()
    controller.log.wait("a reply must wait")
    os.kill(controller.channel_job_pids()[0], signal.SIGTERM)
    check_posts(controller, slack)
    assert len(controller.channel_job_pids()) == 2


def test_a_killed_job_repeats_only_the_part_that_was_under_way(controller, slack, provider):
    post = begin_reply(slack, provider)
    assert becomes_true(lambda: [e["parts"] for e in inbox(controller, "posted").values()] == [3])
    controller.kill(controller.channel_job_pids()[0])
    post.release()
    posts = slack.wait_posts(slack.dm(), len(PARTS) + 2)
    assert [post[:2] for post in posts] == [part[:2] for part in PARTS[:4] + PARTS[3:]] + ["OK"]


def test_a_changed_credential_directory(controller, slack, provider):
    post = begin_reply(slack, provider)
    controller.credentials("chat").set("base-url", slack.keys["base-url"] + "/")
    controller.log.wait("the credential directory has changed")
    post.release()
    slack.wait_online(2)
    check_posts(controller, slack)


def test_a_job_that_hangs_holds_up_its_successor_only_for_seconds(controller, slack, provider):
    job = controller.channel_job_pids()[0]
    os.kill(job, signal.SIGSTOP)
    controller.reload({"channels.0.allow_from": [slack.user()]})
    slack.wait_online(2)
    slack.write(slack.dm(), "one")
    controller.log.wait("did not report its last posts within 4 s")
    os.kill(job, signal.SIGCONT)
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]
    assert becomes_true(lambda: not procfs.is_alive(job))


@pytest.mark.parametrize("event", ["reload", "restart", "successor"])
def test_an_external_job(sandbox, slack, provider, event):
    entry = channel(slack, secret_dir=None, job_id_file="chat.id")
    controller = sandbox.external_controller(provider, {"channels": [entry]})
    controller.credentials("chat").fill(slack.keys)
    (controller.dir / "chat.id").write_text(secrets.token_hex(16))
    sandbox.job(controller.start())
    job = sandbox.job(controller, JOB)
    controller.wait_online()
    post = begin_reply(slack, provider)
    if event == "reload":
        controller.reload({"channels.0.allow_from": [slack.user()]})
    elif event == "restart":
        controller.reload({"grpc.drain_timeout": 0})
        controller.master.signal(signal.SIGTERM)
    else:
        job.signal(signal.SIGTERM)
        sandbox.job(controller, JOB)
    job.log.wait(HANDING_OVER)
    post.release()
    if event == "restart":
        assert controller.master.wait() == 0
        controller.start()
    elif event == "successor":
        assert job.wait() == 0
    check_posts(controller, slack)
