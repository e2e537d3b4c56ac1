"""One answer calls both MCP tools and the bundled runtime's."""

import os
import signal

import pytest

from fakes.mcp import text_result
from fakes.script import ToolCall
from harness.mcp_rig import Rig
from harness.real_runtime import Gate, bash, logged_results, say
from harness.waiting import becomes_true

REMOTE = ToolCall("remote", {})


@pytest.fixture
def server(sandbox):
    return sandbox.mcp("json", "remote", "last")


@pytest.fixture
def rig(sandbox, provider, server):
    rig = Rig(sandbox, provider, a=server)
    rig.real = sandbox.real_runtime(rig.daemon.start())
    return rig


def settle(daemon):
    """Takes far longer than a call that did not wait would need to start."""
    assert daemon.run("status").returncode == 0


def test_calls_take_effect_in_the_order_given(sandbox, rig, provider, server):
    gate, held, made = Gate(sandbox.dir), server.hold("remote"), sandbox.dir / "made"
    provider.reply(gate.call, REMOTE, bash(f"touch {made}"), ToolCall("last", {}))
    sender = rig.daemon.sent("Go")
    gate.runs()
    settle(rig.daemon)
    assert not server.calls
    last = server.hold("last")
    gate.open("first")
    held.wait_call()
    settle(rig.daemon)
    assert not made.exists()
    held.finish(text_result("second"))
    last.wait_call()
    assert made.exists()
    last.finish(text_result("fourth"))
    assert sender.answer() == "OK\n"
    first, second, _, fourth = rig.results()
    assert "first" in first and (second, fourth) == ("second", "fourth")


@pytest.mark.parametrize("order", [1, -1], ids=["MCP first", "command first"])
def test_both_results_outlast_a_clean_restart(sandbox, rig, provider, server, order):
    gate, held = Gate(sandbox.dir), server.hold("remote")
    provider.reply(*[REMOTE, gate.call][::order])
    rig.daemon.sent("Go")
    (held.wait_call if order == 1 else gate.runs)()
    os.kill(rig.daemon.master.pid, signal.SIGTERM)
    rig.daemon.log.wait("server: draining")
    if order == -1:
        gate.open("slept")
        held.wait_call()
    held.finish(text_result("found"))
    assert rig.daemon.master.wait() == 0
    assert logged_results(rig.daemon) == [("found", False)]
    rig.daemon.start()
    if order == 1:
        gate.open("slept")

    assert becomes_true(lambda: len(provider.requests) == 2)
    found, slept = rig.results()[::order]
    assert found == "found" and "slept" in slept
    assert (len(server.calls), len(gate.runs())) == (1, 1)


@pytest.mark.parametrize("how, cause", [
    ("cancel", "cancelled"), ("runtime", "agent stopped"), ("daemon", "daemon was stopped"),
])
def test_an_mcp_call_that_never_gets_its_turn_says_so(sandbox, rig, provider, server, how, cause):
    gate = Gate(sandbox.dir)
    provider.reply(gate.call, REMOTE)
    rig.daemon.sent("Go")
    gate.runs()
    if how == "cancel":
        assert rig.daemon.run("cancel").returncode == 0
    elif how == "runtime":
        rig.real.signal(signal.SIGTERM)
        assert rig.real.wait() == 0
        sandbox.real_runtime(rig.daemon)
    else:
        rig.daemon.quit()
        rig.daemon.start().log.wait("a runtime has connected")
        gate.open()
    assert say(rig.daemon, "Next") == "OK\n"
    _, skipped = rig.results()
    assert cause in skipped and "not run" in skipped.lower()
    assert not server.calls


def test_a_command_behind_a_cancelled_mcp_call_never_starts(sandbox, rig, provider, server):
    held = server.hold("remote")
    provider.reply(REMOTE, bash(f"touch {sandbox.dir}/made"))
    rig.daemon.sent("Go")
    held.wait_call()
    assert rig.daemon.run("cancel").returncode == 0
    assert say(rig.daemon, "Next") == "OK\n"
    stopped, skipped = rig.results()
    assert "It may have run" in stopped and "Not run" in skipped
    assert not (sandbox.dir / "made").exists()


def test_before_call_needs_an_index(daemon, runtime):
    runtime.request("before_call", {"index": "first"})
    assert runtime.read()["error"]["code"] == -32602
    runtime.request("before_call", {"index": 7})
    assert runtime.read()["result"] == {}
