"""An erasure reaches every replica, and retention runs at several."""

import os
import signal

from fakes.script import ToolCall
from harness.archives import import_into, pack
from harness.channels import inbox
from harness.chat_replicas import ChatReplicas
from harness.contract import result, text_of, tool
from harness.erasure import (
    ANSWER, OTHERS, SECRET, assert_verifies, erase, files_with, write_old_log,
)
from harness.history import History
from harness.waiting import becomes_true

ERASED = "the operator has erased this conversation"


def test_work_at_any_replica_stops_and_the_name_is_free(sandbox, provider):
    stopped, first, second = sandbox.replicas(3, provider)
    provider.reply(ToolCall("bash", {}, "t1"))
    first.start().agent().start(SECRET, tools=[tool()]).complete()
    provider.hold(ANSWER)
    running = second.start().agent().start(result("t1", SECRET))
    assert running.next_delta() == ANSWER
    erase(stopped, "default")
    assert running.error().code == 410 and files_with(first, SECRET, ANSWER) == set()
    assert ERASED in first.agent().start(result("t1", SECRET)).status().details()
    first.agent().ask("Again")
    assert provider.last.dialogue == [("user", "Again")]
    assert_verifies(first)


def test_a_chat_is_erased_where_neither_its_inbox_nor_its_task_runs(sandbox, provider):
    rig = ChatReplicas(sandbox, provider, 3)
    serving, erasing = rig.others
    subscription = rig.subscribe(serving)
    rig.write(SECRET + " one")
    task = subscription.next_task()
    reply = provider.hold(ANSWER)
    running = serving.agent().start(SECRET + " one", **task)
    assert running.next_delta() == ANSWER
    rig.write(SECRET + " two")
    erase(erasing, task["conversation"])
    assert running.error().code == 410
    reply.wait_hang_up()
    assert not inbox(rig.leader, "message") and files_with(erasing, SECRET, ANSWER) == set()
    assert rig.posts(2) == ["This conversation was erased, and your message with it."] * 2

    rig.write("Again")
    message = next(each for each in subscription.call if not each.cancel)
    assert text_of(message) == "Again"
    serving.agent().ask("Again", conversation=message.conversation, reply_to=message.id)
    assert rig.posts(3)[-1] == "OK" and provider.last.dialogue == [("user", "Again")]
    assert_verifies(erasing)


def test_a_frozen_replica_does_not_bring_it_back(sandbox, provider):
    frozen, other = sandbox.replicas(2, provider, {"history.postgres_timeout": 2})
    frozen.start().log.allow("database|erased|replaced")
    reply = provider.hold(ANSWER)
    running = frozen.agent().start(SECRET)
    assert running.next_delta() == ANSWER
    worker = frozen.worker_pid("log")
    os.kill(worker, signal.SIGSTOP)
    try:
        reply.finish()
        erase(other, "default")
    finally:
        os.kill(worker, signal.SIGCONT)
    assert running.error().code >= 400
    assert files_with(other, SECRET, ANSWER) == set()
    assert_verifies(other)


def test_retention_at_two_replicas_erases_each_idle_log_once(sandbox):
    replicas = sandbox.replicas(2, None, {"history.retention_days": 30})
    old, young = History(sandbox.dir, "old"), History(sandbox.dir, "young")
    write_old_log(old, 31)
    write_old_log(young, 29, OTHERS)
    logs = [(f"conversations/c{number}.ndjson", old.read()) for number in range(40)]
    import_into(replicas[0], pack(*logs, ("conversations/young.ndjson", young.read()),
                                  ("conversations/c1.ndjson.torn", SECRET.encode())))
    database = replicas[0].start().database
    replicas[1].start()
    assert becomes_true(lambda: database.query("SELECT name FROM logs") == [("young",)])
    assert files_with(replicas[0], SECRET) == set()
    checkpoints = b"".join(line for line, in database.query("SELECT bytes FROM checkpoints"))
    assert checkpoints.count(b'"erased"') == 40
    assert_verifies(replicas[0])
