"""The order of people's messages, and what becomes of them when a party leaves."""

import socket

import pytest

from fakes.script import ToolCall
from harness import procfs
from harness.socket_client import Runtime, text, tool, tool_result, user
from harness.waiting import becomes_true

DISCONNECTED = {"method": "error", "params": {"message": "agent disconnected"}}


def test_without_a_runtime_a_message_is_refused(daemon):
    sender = daemon.sender()
    assert sender.announce("Lost") == {
        "id": 1, "error": {"code": -32000, "message": "runtime not connected"},
    }
    runtime = daemon.runtime()
    assert sender.send("Kept") == "delivered"
    assert runtime.human_message() == [text("Kept")]


def test_three_senders_are_served_in_order_and_hear_only_their_own(daemon, runtime, provider):
    senders = [daemon.sent("0"), daemon.sent("1", "queued"), daemon.sent("2", "queued")]
    for name in "012":
        provider.reply(ToolCall("bash", {}, id=f"t{name}"), when=name)
        provider.reply(f"For {name}", when=f"done {name}")
        runtime.answer(tools=[tool("bash")])
        # A message that came in the middle of the loop would be read here.
        runtime.turn(tool_result(f"t{name}", f"done {name}"))
    assert [sender.read() for sender in senders[1:]] == [{"method": "delivered"}] * 2
    assert [sender.answer() for sender in senders] == ["For 0\n", "For 1\n", "For 2\n"]


def test_a_message_waits_for_a_loop_that_the_runtime_began_itself(daemon, runtime, provider):
    provider.reply("Private", ToolCall("bash", {}, id="t1"))
    runtime.turn(user("Chores"), tools=[tool("bash")])
    sender = daemon.sent("Hi", "queued")
    provider.reply("Private too")
    runtime.turn(tool_result("t1", "done"))
    runtime.answer()
    sender.wait_delivered()
    assert sender.answer() == "OK\n"


def test_requests_on_one_connection_are_taken_one_at_a_time(daemon, runtime):
    sender = daemon.sender()
    for words in "ab":
        sender.request("send", {"content": [text(words)]})
    for number in (1, 2):
        runtime.answer()
        assert sender.read()["id"] == number and sender.answer() == "OK\n"
    for words in "cd":
        runtime.start_turn(user(words))
    assert [runtime.reply().last["id"] for _ in "cd"] == [3, 4]
    assert daemon.history().texts()[::2] == list("abcd")


def test_a_runtime_dies_with_one_message_active_and_one_queued(daemon, runtime, provider):
    reply = provider.hold("Hel")
    active, queued = daemon.sent("Active"), daemon.sent("Queued", "queued")
    runtime.start_turn(user(runtime.human_message()))
    assert active.next_delta() == runtime.next_delta() == "Hel"
    runtime.close()
    assert active.read() == queued.read() == DISCONNECTED
    reply.wait_hang_up()
    assert daemon.exchange(daemon.runtime()) == "OK\n"
    assert daemon.history().texts() == ["Active", "Hello", "OK"]


@pytest.mark.parametrize("before", ["unread frames", "a half-close", "a further request"])
def test_a_runtimes_death_cancels_its_silent_turn(daemon, runtime, provider, before):
    reply = provider.hold("Hel")
    sender = daemon.sent("Hi")
    runtime.start_turn(user(runtime.human_message()))
    if before == "a half-close":
        runtime.socket.shutdown(socket.SHUT_WR)
    assert sender.next_delta() == "Hel"
    if before != "unread frames":
        assert runtime.next_delta() == "Hel"
    if before == "a further request":
        runtime.start_turn(user("Never"))
    runtime.close()
    assert sender.read() == DISCONNECTED
    reply.wait_hang_up()


def test_a_message_outlives_a_sender_that_reads_nothing_and_leaves(daemon, runtime):
    daemon.sent("First")
    server = daemon.worker_pid("server")
    sender = daemon.sender()
    sender.request("send", {"content": [text("Second")]})
    assert sender.socket.recv(1, socket.MSG_PEEK)
    procfs.require_access(server)
    held = set(procfs.descriptors(server))
    sender.close()
    assert becomes_true(lambda: held - set(procfs.descriptors(server)))
    runtime.answer(), runtime.answer()
    assert daemon.history().texts() == ["First", "OK", "Second", "OK"]


def test_clients_that_have_finished_writing_still_get_their_answers(daemon, runtime, provider):
    sender = daemon.sender()
    sender.request("send", {"content": [text("Hi")]})
    sender.socket.shutdown(socket.SHUT_WR)
    runtime.start_turn(user(runtime.human_message()))
    runtime.socket.shutdown(socket.SHUT_WR)
    assert runtime.read_to_end()[-1]["result"]["content"] == [text("OK")]
    assert sender.read_to_end()[-1] == {"method": "end_turn"}


def test_a_second_runtime_waits_and_inherits_the_queue(daemon, runtime):
    gone = daemon.connect(Runtime).register()
    daemon.log.wait("another runtime has connected, and waits")
    gone.close()
    second = daemon.connect(Runtime).register()
    daemon.log.wait("another runtime has connected, and waits", count=2)
    active, queued = daemon.sent("Active"), daemon.sent("Queued", "queued")
    assert runtime.human_message() == [text("Active")]
    runtime.close()
    assert active.read() == DISCONNECTED
    second.answer()
    queued.wait_delivered()
    assert queued.answer() == "OK\n" and daemon.history().texts() == ["Queued", "OK"]


def test_a_silent_agent_loses_its_message_and_gets_the_next(sandbox):
    daemon = sandbox.daemon(changes={"inbox.timeout": 1}).start()
    runtime = daemon.runtime()
    ignored = daemon.sent("Ignored")
    assert runtime.human_message() == [text("Ignored")]
    assert "no turn for 1 s" in ignored.reply().error["message"]
    assert "Hello" in daemon.exchange(runtime)


def test_the_inbox_holds_1024_messages(daemon, runtime):
    for number in range(1024):
        daemon.sent(str(number), "queued" if number else "delivered").close()
    sender = daemon.sender()
    error = sender.announce("More")["error"]
    assert error["code"] == -32001 and "1024 messages" in error["message"]
    runtime.answer()
    assert runtime.human_message() == [text("1")]
    assert sender.send("More") == "queued"
