"""The order in which the MCP calls of one answer run, and what a cancel does to them."""

import pytest

from fakes.mcp import FLAVORS, text_result
from fakes.script import ToolCall
from harness.mcp_rig import Rig
from harness.socket_client import Sender
from harness.waiting import becomes_true


def calls(*names):
    return [ToolCall(name, {}) for name in names]


def ran(server):
    return [name for name, _ in server.calls]


def test_only_reads_and_other_servers_overlap(sandbox, provider):
    server, other = sandbox.mcp("json", "write", "read", "scan", "erase"), sandbox.mcp("json", "x")
    server.read_only = {"read", "scan"}
    write, read, scan = (server.hold(name) for name in ("write", "read", "scan"))
    elsewhere = other.hold("x")
    rig = Rig(sandbox, provider, a=server, b=other).start()
    rig.begin(*calls("write", "read", "scan", "erase", "x"))

    write.wait_call()
    elsewhere.wait_call()
    assert ran(server) == ["write"]
    write.finish(text_result("written"))
    read.wait_call()
    scan.wait_call()
    scan.finish(text_result("scanned"))
    assert becomes_true(lambda: len(rig.logged_results()) == 2)
    assert "erase" not in ran(server)
    read.finish(text_result("read"))
    elsewhere.finish(text_result("x"))

    assert rig.runtime.reply().text == "OK"
    assert rig.results() == ["written", "read", "scanned", "erase ran", "x"]


def test_no_call_overtakes_a_write_that_timed_out(sandbox, provider):
    server = sandbox.mcp("json", "write", "read")
    server.read_only = {"read"}
    server.hold("read")
    server.hold("write")
    rig = Rig(sandbox, provider, {"sidecar.mcp_timeout": 0.5}, a=server).start()
    rig.ask(*calls("read", "write", "write"))
    assert rig.results() == ["The tool timed out after 0.5 s. It may have run."] * 2 + [
        "The tool did not run, because an earlier call timed out and may still be running."
    ]
    assert ran(server) == ["read", "write"]


@pytest.mark.parametrize("flavor", FLAVORS)
def test_a_cancel_keeps_results_and_sends_no_more(sandbox, provider, flavor):
    server = sandbox.mcp(flavor, "done", "slow", "later")
    slow = server.hold("slow")
    rig = Rig(sandbox, provider, a=server).start()
    rig.begin(*calls("done", "slow", "later"))
    slow.wait_call()
    rig.daemon.connect(Sender).request("cancel", {})

    assert becomes_true(lambda: len(rig.logged_results()) == 3)
    assert sorted(each["content"][0]["text"] for each in rig.logged_results()) == [
        "The task was cancelled before the tool answered. It may have run.",
        "The task was cancelled. The tool did not run.", "done ran",
    ]
    if flavor not in ("bare", "newest"):
        notice = server.wait_message("notifications/cancelled")
        assert notice["params"]["requestId"] == server.sent("tools/call")[1]["id"]
    assert ran(server) == ["done", "slow"]
