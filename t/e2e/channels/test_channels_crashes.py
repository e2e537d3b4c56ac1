"""No acknowledged message and no reply is lost, whatever dies or stops, and whenever."""

import contextlib
import itertools
import os
import signal

import pytest

from harness import figures, procfs
from harness.channels import REFUSING, inbox, inbox_refusing, wait_settled
from harness.real_runtime import bash
from harness.waiting import becomes_true

STEPS = ["received", "stored", "answering", "tool", "logged", "posting", "posted"]


def wait_accepted(controller, count):
    def accepted():
        return figures.status(controller)["channels"][0]["messages"]["accepted"]

    assert becomes_true(lambda: accepted() == count)


def logs(controller):
    if controller.database:
        return b"".join(line for line, in controller.database.query(
            "SELECT bytes FROM lines ORDER BY log, number")).decode()
    return "".join(path.read_text() for path in controller.dir.glob("log/conversations/*.ndjson"))


def unacknowledged(platform):
    """Only Slack is told, and also of the bot's own posts."""
    envelopes = platform.sockets.envelopes if platform.name == "slack" else []
    return [e for e in envelopes if not e.is_acked and "bot_id" not in e.payload["event"]]


@pytest.fixture
def dm(chatting, platform):
    """A chat that has had one exchange: Discord can be asked only about those that are known."""
    platform.write(platform.dm(), "Hello")
    platform.wait_posts(platform.dm(), 1)
    wait_settled(chatting)
    return platform.dm()


class Victim:
    def __init__(self, name, sandbox, controller, platform):
        self._name, self._sandbox = name, sandbox
        self._controller, self._platform = controller, platform
        self.agent = sandbox.grpc_runtime(controller)
        assert becomes_true(lambda: inbox(controller, "agent"))

    def kill(self):
        if self._name == "job":
            self._controller.kill(self._controller.channel_job_pids()[-1])
        elif self._name == "hung job":
            self._controller.log.allow("error master: the Job of channel .* hangs: it is stopped")
            pid = self._controller.channel_job_pids()[-1]
            os.kill(pid, signal.SIGSTOP)
            self._controller.log.expect(rf"warn master: .*\(pid {pid}\) was killed by signal 9")
        elif self._name == "controller":
            self._controller.crash()
        else:
            self.agent.signal(signal.SIGKILL)
            assert self.agent.wait() == -signal.SIGKILL
            self._controller.log.wait("an agent's subscription has ended")

    def revive(self):
        if self._name == "agent":
            self.agent = self._sandbox.grpc_runtime(self._controller)
            return
        if self._name == "controller":
            self._controller.start()
        self._platform.wait_online(2)
        self._platform.redeliver()

    @contextlib.contextmanager
    def dying(self, *obstacles):
        """Dies at the end of the block, and comes back once the obstacles have gone."""
        with contextlib.ExitStack() as stack:
            for obstacle in obstacles:
                stack.enter_context(obstacle)
            yield
            self.kill()
        self.revive()


@pytest.mark.parametrize("name, step", [
    *itertools.product(["job", "controller", "agent"], STEPS),
    ("hung job", "posting"),
    ("hung job", "posted"),
])
def test_a_kill_at_any_step_loses_nothing(sandbox, chatting, platform, provider, dm, name, step):
    if name == "hung job":
        chatting.reload({"hang_timeout": 0.2})
    victim = Victim(name, sandbox, chatting, platform)
    runs, busy = sandbox.dir / "runs", sandbox.dir / "busy"
    call = bash(f"echo run >> {runs}; while [ -e {busy} ]; do sleep 0.01; done")
    held = provider.hold(when="Question") if step == "answering" else None
    provider.reply("Looking", call, when="Question")
    last = provider.hold()
    if step == "tool":
        busy.touch()

    if step == "received":
        with victim.dying(procfs.stopped(chatting.worker_pid("log"))):
            platform.write(dm, "Question")
            wait_accepted(chatting, 2)
            assert not inbox(chatting, "message")
            assert bool(unacknowledged(platform)) == (platform.name == "slack")
    elif step == "stored":
        with victim.dying(procfs.stopped(victim.agent.pid)):
            platform.write(dm, "Question")
            assert becomes_true(lambda: inbox(chatting, "message") and not unacknowledged(platform))
    else:
        platform.write(dm, "Question")
    if held:
        with victim.dying():
            held.wait_request()
        held.finish("Looking", call)

    platform.wait_posts(dm, 2)
    assert becomes_true(lambda: runs.exists() and not inbox(chatting, "reply"))
    if step == "tool":
        with victim.dying():
            assert len(provider.requests) == 2
        busy.unlink()

    last.wait_request()
    if step == "logged":
        with victim.dying(inbox_refusing(chatting)):
            last.finish("Done")
            chatting.log.wait(REFUSING)
            assert "Done" in logs(chatting) and platform.posts(dm) == ["OK", "Looking"]
    elif step in ("posting", "posted"):
        post = platform.hold_next_post(stored=step == "posted")
        with victim.dying():
            last.finish("Done")
            post.wait_arrived()
        post.release()
    else:
        last.finish("Done")

    platform.wait_posts(dm, 3)
    wait_settled(chatting)
    # Whatever was still to come a second time would come before this one's answer.
    platform.write(dm, "Bye")
    is_doubled = step == "posted" and name != "agent" and platform.name == "slack"
    expected = ["OK", "Looking", "Done", *["Done"] * is_doubled, "OK"]
    assert platform.wait_posts(dm, len(expected)) == expected
    assert runs.read_text() == "run\n"
    said = [item[1] for item in provider.last.dialogue if item[0] in ("user", "assistant")]
    assert said == ["Hello", "OK", "Question", "Looking", "Done", "Bye"]
    assert len(provider.requests) == 4 + (step == "answering" and name != "job")


def test_messages_written_while_the_job_was_down_are_answered(chatting, platform, provider, dm):
    chatting.kill(chatting.channel_job_pids()[0])
    for text in ("one", "two"):
        provider.reply(text.upper(), when=text)
        platform.write(dm, text)
    platform.wait_online(2)
    platform.redeliver()
    assert platform.wait_posts(dm, 3) == ["OK", "ONE", "TWO"]


def test_the_controllers_own_answer_is_not_paid_for_twice(chatting, platform, provider, dm):
    reply = provider.hold()
    platform.write(dm, "Question")
    reply.wait_request()
    with inbox_refusing(chatting):
        reply.finish("Done")
        chatting.log.wait(REFUSING)
        chatting.crash()
    chatting.start()
    assert platform.wait_posts(dm, 2) == ["OK", "Done"] and len(provider.requests) == 2


@pytest.mark.parametrize("role", ["log", "server"])
def test_a_killed_worker_loses_nothing(chatting, platform, provider, dm, role):
    with procfs.stopped(chatting.worker_pid("log")):
        platform.write(dm, "Question")
        wait_accepted(chatting, 2)
        chatting.kill(chatting.worker_pid(role))
    if role == "server":
        platform.wait_online(2)
        platform.redeliver()
    platform.wait_posts(dm, 2)
    wait_settled(chatting)
    assert platform.posts(dm) == ["OK", "OK"] and len(provider.requests) == 2


def test_messages_wait_unacknowledged_while_the_disk_refuses(chatting, platform, provider, dm):
    with inbox_refusing(chatting):
        platform.write(dm, "one")
        platform.write(dm, "two")
        chatting.log.wait(REFUSING)
        wait_accepted(chatting, 3)
        assert len(unacknowledged(platform)) == (2 if platform.name == "slack" else 0)
        assert len(provider.requests) == 1
    assert platform.wait_posts(dm, 3) == ["OK"] * 3
    assert [request.dialogue[-1][1] for request in provider.requests] == ["Hello", "one", "two"]
    assert becomes_true(lambda: not unacknowledged(platform))
    assert len(chatting.log.find(REFUSING)) == 1


@pytest.mark.files_only
def test_a_disk_that_fills_in_mid_turn_only_delays_the_answer(chatting, platform, provider, dm):
    reply = provider.hold()
    platform.write(dm, "Question")
    reply.wait_request()
    chatting.log.allow(r"error .*\.(ndjson|jsonl)")
    with procfs.disk_full(chatting.worker_pid("log")):
        reply.finish("Never logged")
        chatting.log.wait(REFUSING)
    assert platform.wait_posts(dm, 2) == ["OK", "OK"]
    assert provider.last.dialogue[1:] == [("assistant", "OK"), ("user", "Question")]


def test_a_drain_posts_the_last_answer_and_keeps_what_waits(chatting, platform, provider, dm):
    reply, post = provider.hold(), platform.hold_next_post(stored=True)
    platform.write(dm, "one")
    platform.write(dm, "two")
    reply.wait_request()
    wait_accepted(chatting, 3)
    chatting.master.signal(signal.SIGTERM)
    chatting.log.wait("info server: draining")
    reply.finish("ONE")
    post.wait_arrived()
    post.release()
    assert chatting.master.wait() == 0
    assert not inbox(chatting, "reply") and len(inbox(chatting, "message")) == 1
    chatting.start()
    assert platform.wait_posts(dm, 3) == ["OK", "ONE", "OK"]


def test_a_turn_that_outlasts_the_drain_is_run_again(chatting, platform, provider, dm):
    chatting.reload({"grpc.drain_timeout": 0.05})
    reply = provider.hold()
    platform.write(dm, "Question")
    reply.wait_request()
    chatting.restart()
    assert platform.wait_posts(dm, 2) == ["OK", "OK"]
    assert provider.last.dialogue[1:] == [("assistant", "OK"), ("user", "Question")]


def test_a_job_that_is_told_to_exit_finishes_its_reply(chatting, platform, provider, dm):
    parts = [letter * 1500 + " " + letter * 400 for letter in "abcde"]
    provider.reply("\n".join(parts))
    post = platform.hold_next_post(stored=True)
    platform.write(dm, "Question")
    post.wait_arrived()
    job = chatting.channel_job_pids()[0]
    with procfs.stopped(job):
        os.kill(job, signal.SIGTERM)
    post.release()
    assert becomes_true(lambda: not procfs.is_alive(job))
    assert " ".join(platform.posts(dm)[1:]).split() == " ".join(parts).split()
    assert figures.status(chatting)["channels"][0]["replies"]["unsent"] == 0
