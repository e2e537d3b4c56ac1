"""Waiting is not failing, and neither is a clean stop: nobody is told of a failure for either.

TB_TEST_SEED chooses the order and the moments of the last test's restarts.
"""

import os
import random
import signal
import threading

import grpc
import pytest

from fakes.slack import FakeSlack
from harness.channels import SUBSCRIBED, inbox, wait_settled
from harness.contract import pb, text_of
from harness.real_runtime import Gate
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true

CHATS = 250
RUNNING = 32  # The tasks that the runtime works on at once.


@pytest.fixture
def slack(sandbox):
    return sandbox.platform(FakeSlack())


def stop(runtime, number=signal.SIGTERM):
    runtime.signal(number)
    assert runtime.wait() == (0 if number == signal.SIGTERM else -number)


def all_posts(slack):
    return [slack.posts(slack.dm(number)) for number in range(CHATS)]


def write_in_all(controller, slack):
    for number in range(CHATS):
        slack.write(slack.dm(number), "Hello")
    assert becomes_true(lambda: len(inbox(controller, "message")) == CHATS)


def hold_running(provider):
    return [provider.hold() for _ in range(RUNNING)]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_three_restarts_of_the_runtime_fail_only_what_crashed(sandbox, slack, provider, number):
    controller = sandbox.chat_controller(slack, provider, {"models.0.concurrency": 64}).start()
    controller.wait_online()
    stop(sandbox.grpc_runtime(controller))
    write_in_all(controller, slack)
    for _ in range(3):
        replies, runtime = hold_running(provider), sandbox.grpc_runtime(controller)
        for reply in replies:
            reply.wait_request()
        stop(runtime, number)
        for reply in replies:
            reply.wait_hang_up()
    sandbox.grpc_runtime(controller)
    wait_settled(controller)
    failed = RUNNING if number == signal.SIGKILL else 0
    sorry = "Sorry, the agent could not answer (error 503). Please try again later."
    assert all_posts(slack) == [[sorry]] * failed + [["OK"]] * (CHATS - failed)


def test_a_queue_may_be_longer_than_the_inboxs_timeout(sandbox, slack, provider):
    changes = {"inbox.timeout": 0.5, "models.0.concurrency": 64}
    controller = sandbox.chat_controller(slack, provider, changes).start()
    controller.wait_online()
    sandbox.grpc_runtime(controller)
    replies = hold_running(provider)
    write_in_all(controller, slack)
    assert not becomes_true(lambda: controller.log.find("sent no turn"), 2)
    for reply in replies:
        reply.finish("OK")
    wait_settled(controller)
    assert all_posts(slack) == [["OK"]] * CHATS and len(provider.requests) == CHATS


@pytest.mark.parametrize("answering", ["alone", "runtime", "sidecar"], indirect=True)
def test_a_message_outlasts_any_number_of_clean_restarts(answering, slack, provider):
    answering.reload({"grpc.drain_timeout": 0})
    reply = provider.hold()
    slack.write(slack.dm(), "Hello")
    for restarts in range(1, 5):
        reply.wait_request()
        answering.quit()
        reply = provider.hold() if restarts < 4 else None
        answering.start()
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]


@pytest.fixture
def daemon(sandbox, slack, provider):
    entry = {"name": "chat", "type": "slack", "secret_dir": "chat", "target_model": "default"}
    daemon = sandbox.daemon(provider, {"channels": [entry]})
    (daemon.dir / "chat").mkdir()
    for key, value in slack.keys.items():
        (daemon.dir / "chat" / key).write_text(value)
    daemon.start().wait_online()
    return daemon


def test_a_sidecars_runtime_may_be_stopped_any_number_of_times(sandbox, daemon, slack, provider):
    slack.write(slack.dm(), "Hello")
    for _ in range(4):
        reply, runtime = provider.hold(), sandbox.real_runtime(daemon)
        reply.wait_request()
        stop(runtime)
        reply.wait_hang_up()
    sandbox.real_runtime(daemon)
    assert slack.wait_posts(slack.dm(), 1) == ["OK"]
    assert provider.last.dialogue == [("user", "Hello")]


@pytest.mark.parametrize("restarted", ["daemon", "runtime"])
def test_a_sidecars_task_goes_on_after_a_restart(sandbox, daemon, slack, provider, restarted):
    runtime, gate = sandbox.real_runtime(daemon), Gate(sandbox.dir)
    provider.reply("Looking", gate.call)
    slack.write(slack.dm(), "Hello")
    gate.runs()
    if restarted == "daemon":
        daemon.quit()
        daemon.start()
        gate.open()
    else:
        stop(runtime)
        sandbox.real_runtime(daemon)
    wait_settled(daemon)
    assert slack.posts(slack.dm()) == ["Looking", "OK"] and len(gate.runs()) == 1
    assert [item[0] for item in provider.last.dialogue] == ["user", "assistant", "call", "result"]
    assert len(provider.requests) == 2


@pytest.mark.parametrize("answering", ["alone", "runtime"], indirect=True)
def test_a_message_waits_while_too_many_turns_are_open(answering, slack, provider):
    answering.reload({"turns.max_open": 1})
    reply = provider.hold()
    slack.write(slack.dm(0), "first")
    reply.wait_request()
    slack.write(slack.dm(1), "second")
    answering.log.wait("raise turns.max_open")
    reply.finish("Late")
    assert [slack.wait_posts(slack.dm(number), 1) for number in (0, 1)] == [["Late"], ["OK"]]


def test_unsubscribe_ends_only_the_subscription_that_it_names(sandbox):
    controller = controller_with_channel(sandbox).start()
    connect(controller).write("one")
    agent = controller.agent()

    def subscribe(name):
        mark, request = controller.log.mark(), pb.SubscribeRequest(subscription_id=name)
        stream = agent.method("Subscribe")(request, timeout=agent.deadline)
        controller.log.wait(SUBSCRIBED, mark)
        return stream

    def unsubscribe(name):
        request = pb.UnsubscribeRequest(subscription_id=name)
        agent.method("Unsubscribe")(request, timeout=agent.deadline)

    first, second = subscribe("first"), subscribe("")
    for name in "", "unknown", "first":
        unsubscribe(name)
    assert [text_of(message) for message in first] == ["one"]
    assert text_of(next(second)) == "one"
    controller.log.wait("subscription has ended")
    assert len(controller.log.find("subscription has ended")) == 1
    request = pb.SubscribeRequest(subscription_id="x" * 65)
    call = agent.method("Subscribe")(request, timeout=agent.deadline)
    assert call.code() == grpc.StatusCode.INVALID_ARGUMENT and "64 bytes" in call.details()


class Storm:
    """Each chat writes several messages, while everything is reloaded and restarted."""

    MESSAGES = 3

    def __init__(self, sandbox, slack, provider, seed):
        self.sandbox, self.slack, self.random = sandbox, slack, random.Random(seed)
        self.controller = sandbox.chat_controller(slack, provider, {"grpc.drain_timeout": 0})
        self.controller.start().wait_online()
        self.runtime = sandbox.grpc_runtime(self.controller)
        self.permits = threading.Semaphore(0)  # So that the work lasts as long as the storm.
        self.provider, provider.improvise = provider, self.answer

    @staticmethod
    def parts(text):
        """Every tenth chat gets replies of several parts."""
        is_long = text.partition("-")[0].endswith("0")
        return [f"{text}.{part}" + "x" * 3000 * is_long for part in range(4 if is_long else 1)]

    def answer(self, request):
        self.permits.acquire(timeout=60)
        return ["\n".join(self.parts(request.dialogue[-1][1]))]

    def write(self, turn):
        for chat in range(CHATS):
            self.slack.write(self.slack.dm(chat), f"{chat}-{turn}")
        self.slack.wait(self.is_all_acked, "acknowledgement")

    def is_all_acked(self):
        return all(envelope.is_acked or "bot_id" in envelope.payload["event"]
                   for envelope in self.slack.sockets.envelopes)

    def let_answers_through(self):
        """Returns while replies are being posted."""
        count, posts = self.random.randint(45, 60), self.slack.calls.count("chat.postMessage")
        self.permits.release(count)
        goal = posts + self.random.randint(1, 10)
        self.slack.wait(lambda: self.slack.calls.count("chat.postMessage") >= goal, "posts")

    def reload(self):
        people = [self.slack.user(chat) for chat in range(CHATS)]
        self.random.shuffle(people)
        self.controller.reload({"channels.0.allow_from": people})

    def restart_controller(self):
        self.controller.quit()
        self.controller.start()

    def restart_job(self):
        os.kill(self.controller.channel_job_pids()[-1], signal.SIGTERM)

    def restart_runtime(self):
        stop(self.runtime)
        self.runtime = self.sandbox.grpc_runtime(self.controller)

    def disturb(self):
        events = [self.reload, self.restart_controller, self.restart_job, self.restart_runtime]
        self.random.shuffle(events)
        for event in events:
            self.let_answers_through()
            sockets = len(self.slack.sockets.greeted)
            event()
            self.slack.wait_online(sockets + (event != self.restart_runtime))


def test_250_chats_get_each_reply_once_and_in_order(sandbox, slack, provider):
    seed = int(os.environ.get("TB_TEST_SEED", "1"))
    storm = Storm(sandbox, slack, provider, seed)
    for turn in range(Storm.MESSAGES):
        storm.write(turn)
        storm.disturb()
    storm.permits.release(10_000)
    wait_settled(storm.controller)
    assert all_posts(slack) == [
        [part for turn in range(Storm.MESSAGES) for part in Storm.parts(f"{chat}-{turn}")]
        for chat in range(CHATS)
    ], f"seed {seed}"
