"""Stopping a task on the socket, and following the agent's text."""

import os
import signal

import pytest

from fakes.mcp import text_result
from fakes.script import Thinking, ToolCall
from harness import procfs
from harness.mcp_rig import Rig
from harness.real_runtime import Gate, bash, logged_results, say
from harness.socket_client import Connection, Runtime, blocks, tool, tool_result, user
from harness.waiting import becomes_true

NOTE = "[The user cancelled the task here. Do not go on with it unless asked to.]"
CANCELLED = {"message": "the task was cancelled", "code": 499}


def cancel(daemon, **params):
    connection = daemon.connect(Connection)
    connection.write({"id": 1, "method": "cancel"} | ({"params": params} if params else {}))
    return connection.read()["result"]["status"]


def watch(daemon):
    connection = daemon.connect(Connection)
    connection.write({"id": 1, "method": "watch"})
    assert connection.read()["result"] == {"status": "watching"}
    return connection


def send_with_id(daemon, words, task_id):
    sender = daemon.sender()
    sender.request("send", {"content": blocks(words), "task_id": task_id})
    assert "result" in sender.read()
    return sender


def test_a_cancel_drops_the_providers_call_and_the_next_message_goes_on(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    reply = provider.hold("Once")
    first = daemon.sent("one")
    assert first.next_delta() == "Once"
    second = daemon.sent("two", "queued")

    assert cancel(daemon) == "cancelled"
    assert daemon.history().events("cancelled")[-1]["task"]
    reply.wait_hang_up()
    assert first.reply().error == CANCELLED
    second.wait_delivered()
    assert second.answer() == "OK\n"
    assert provider.last.dialogue == [("user", "one"), ("user", NOTE), ("user", "two")]
    assert cancel(daemon) == "idle"
    assert daemon.history().outline()[-1] == "assistant"


@pytest.mark.parametrize("restarts", [False, True])
def test_a_cancel_ends_the_command_and_no_other_starts(sandbox, daemon, provider, restarts):
    sandbox.real_runtime(daemon)
    gate = Gate(sandbox.dir)
    provider.reply(bash("echo first"), gate.call, bash(f"touch {sandbox.dir}/third"))
    daemon.sent("Go")
    (shell,) = gate.runs()
    if restarts:
        daemon.quit()
        daemon.start().log.wait("a runtime has connected")

    assert cancel(daemon) == "cancelled"
    assert becomes_true(lambda: not procfs.is_alive(shell))
    first, second, third = logged_results(daemon)
    assert "first" in first[0] and "task was cancelled" in second[0] and "Not run" in third[0]
    assert say(daemon, "Next") == "OK\n"
    assert not (sandbox.dir / "third").exists()


def test_a_runtime_that_connects_just_after_a_cancel_is_told(sandbox, daemon, provider):
    real = sandbox.real_runtime(daemon)
    gate = Gate(sandbox.dir)
    provider.reply(gate.call)
    daemon.sent("Go")
    (shell,) = gate.runs()
    os.kill(real.pid, signal.SIGSTOP)
    daemon.quit()
    assert cancel(daemon.start()) == "cancelled"
    os.kill(real.pid, signal.SIGCONT)
    assert becomes_true(lambda: not procfs.is_alive(shell))
    assert say(daemon, "Next") == "OK\n"
    assert len(provider.requests) == 2


@pytest.mark.parametrize("how", ["cancel", "restart", "reset"])
def test_a_runtime_that_ignores_the_cancel_is_refused(daemon, runtime, provider, how):
    provider.reply(ToolCall("bash", {}, "t1"))
    sender = daemon.sent("Go")
    assert runtime.answer(tools=[tool("bash")]).result["stop_reason"] == "tool_use"

    if how == "reset":
        assert daemon.run("reset").returncode == 0
    else:
        assert cancel(daemon) == "cancelled"
    assert (runtime.read(), sender.reply().error) == ({"method": "cancel"}, CANCELLED)
    assert logged_results(daemon)[0][0].startswith("Cancelled")
    if how == "restart":
        daemon.quit()
        runtime = daemon.start().runtime()
    assert "cancelled" in runtime.turn(tool_result("t1", "late")).error["message"]
    assert len(provider.requests) == 1
    assert daemon.exchange(runtime) == "OK\n"


def test_a_task_id_cancels_only_that_senders_task(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    reply = provider.hold("Once")
    running = send_with_id(daemon, "one", "a")
    assert running.next_delta() == "Once"
    queued = send_with_id(daemon, "two", "b")

    assert (cancel(daemon, task_id="c"), cancel(daemon, task_id="b")) == ("idle", "cancelled")
    assert queued.reply().error == CANCELLED
    reply.send(" more")
    assert running.next_delta() == " more"
    assert cancel(daemon, task_id="a") == "cancelled"
    assert running.reply().error == CANCELLED
    assert daemon.history().texts() == ["one"]


def test_a_cancel_keeps_the_mcp_result_that_came_and_ends_the_other_call(sandbox, provider):
    server = sandbox.mcp("json", "quick", "slow")
    server.script("quick", text_result("found"))
    held = server.hold("slow")
    rig = Rig(sandbox, provider, a=server).start()
    rig.begin(ToolCall("quick", {}), ToolCall("slow", {}))
    held.wait_call()
    assert becomes_true(rig.logged_results)

    assert cancel(rig.daemon) == "cancelled"
    assert rig.runtime.read() == {"method": "cancel"}
    assert rig.runtime.read()["error"]["code"] == 499
    held.finish(text_result("too late"))
    assert rig.runtime.turn(user("Next")).text == "OK"
    found, stopped = rig.results()
    assert found == "found" and "task was cancelled" in stopped
    assert len(server.sent("tools/call")) == 2


@pytest.mark.parametrize("arrives", ["before", "during"])
def test_an_mcp_result_outlasts_a_clean_restart(sandbox, provider, arrives):
    server = sandbox.mcp("json", "remote")
    held = server.hold("remote")
    rig = Rig(sandbox, provider, a=server).start()
    calls = rig.ask(ToolCall("remote", {}), ToolCall("local", {})).result["tool_calls"]
    held.wait_call()
    if arrives == "before":
        held.finish(text_result("found"))
        assert becomes_true(rig.logged_results)
    os.kill(rig.daemon.master.pid, signal.SIGTERM)
    if arrives == "during":
        rig.daemon.log.wait("server: draining")
        held.finish(text_result("found"))
    assert rig.daemon.master.wait() == 0

    assert rig.start().runtime.turn(tool_result(calls[0]["id"], "slept")).text == "OK"
    assert rig.results() == ["found", "slept"]
    assert len(server.sent("tools/call")) == 1


def test_a_clean_stop_logs_an_mcp_result_that_came_as_another_was_being_logged(sandbox, provider):
    server = sandbox.mcp("json", "first", "second")
    server.read_only = set(server.tools)  # So the calls overlap.
    held = [server.hold(name) for name in server.tools]
    rig = Rig(sandbox, provider, a=server).start()
    rig.ask(ToolCall("first", {}), ToolCall("second", {}), ToolCall("local", {}))
    for call in held:
        call.wait_call()
    with procfs.stopped(rig.daemon.worker_pid("log")):
        for call in held:
            call.finish(text_result("found"))
        assert rig.daemon.run("status").returncode == 0  # The server has had time to take both.
        os.kill(rig.daemon.master.pid, signal.SIGTERM)
        rig.daemon.log.wait("server: draining")
    assert rig.daemon.master.wait() == 0
    assert logged_results(rig.daemon) == [("found", False)] * 2


def test_a_watcher_gets_the_text_of_every_task_and_no_call(sandbox, daemon, provider):
    sandbox.real_runtime(daemon)
    watcher = watch(daemon)
    provider.reply(Thinking("Hmm"), "Looking", bash("true"))
    assert say(daemon) == "Looking\nOK\n"
    reply = watcher.reply()
    assert (reply.text, reply.last["method"]) == ("Looking\nOK\n", "end_turn")
    assert {output["data"]["type"] for output in reply.outputs} == {"text"}

    provider.hold("Once")
    daemon.sent("Again").close()
    assert watcher.next_delta() == "Once"
    cancel(daemon)
    assert watcher.reply().error == CANCELLED


def test_a_watcher_also_gets_what_the_agent_says_unasked(daemon, runtime):
    watcher = watch(daemon)
    runtime.turn(user("Pick"), agent="router")
    runtime.turn(user("Hello"))
    reply = watcher.reply()
    assert (reply.text, reply.last["method"]) == ("OK\n", "end_turn")


def test_a_busy_runtime_gets_no_message_until_its_tool_loop_ends(daemon):
    runtime = daemon.connect(Runtime)
    runtime.write({"method": "register", "params": {"role": "runtime", "busy": True}})
    daemon.log.wait("a runtime has connected")
    sender = daemon.sent("Next", "queued")
    assert runtime.turn(user("The last of its task")).text == "OK"
    sender.wait_delivered()
