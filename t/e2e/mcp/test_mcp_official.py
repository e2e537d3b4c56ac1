"""The sidecar against the official MCP servers."""

import subprocess

import pytest

from fakes import DEADLINE
from fakes.script import ToolCall
from harness import ROOT, outside_tool
from harness.mcp_rig import Rig
from harness.process import environment
from harness.socket_client import tool_result

MODES = ["streamableHttp", "sse"]


class OfficialServer:
    token = None

    def __init__(self, mode):
        self.mode = mode
        self.modules = outside_tool("TB_TEST_SDK_DIR") + "/node_modules"
        self.port = 0
        self.start()
        self.url = f"http://127.0.0.1:{self.port}/{'sse' if mode == 'sse' else 'mcp'}"

    def start(self):
        # One of its tools shows the environment.
        self.child = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", "node", ROOT / "t/sdk/mcp.js", self.mode,
             str(self.port)],
            env={"PATH": environment()["PATH"], "NODE_PATH": self.modules}, stdout=subprocess.PIPE,
        )
        self.port = int(self.child.stdout.readline())

    def stop(self):
        self.child.kill()
        self.child.communicate(timeout=DEADLINE)


@pytest.fixture
def official(request):
    server = OfficialServer(request.param)
    yield server
    server.stop()


@pytest.mark.parametrize("official", MODES, indirect=True)
def test_server_everything(official, sandbox, provider):
    rig = Rig(sandbox, provider, everything=official).start()

    local_only = rig.ask(ToolCall("local", {"n": 1}, id="t1")).result
    assert local_only["tool_calls"] == [{"id": "t1", "name": "local", "input": {"n": 1}}]
    assert rig.runtime.turn(tool_result("t1", "one")).text == "OK"
    remote_names = [name for name, _, _ in provider.last.tools[1:]]
    assert {"echo", "get-sum", "get-tiny-image"} < set(remote_names)

    assert rig.ask(ToolCall("get-sum", {"a": 2, "b": 40}, id="t2")).text == "OK"

    slow = ToolCall("trigger-long-running-operation", {"duration": 0.1, "steps": 2}, id="t3")
    mixed = rig.ask(slow, ToolCall("local", {}, id="t4"),
                    ToolCall("echo", {"message": "héllo"}, id="t5")).result
    assert [call["id"] for call in mixed["tool_calls"]] == ["t4"]
    assert rig.runtime.turn(tool_result("t4", "four")).text == "OK"
    assert rig.results() == [
        "one", "The sum of 2 and 40 is 42.",
        "Long running operation completed. Duration: 0.1 seconds, Steps: 2.", "four", "Echo: héllo",
    ]
    assert sorted(each["tool_call_id"] for each in rig.logged_results()) == [
        "t1", "t2", "t3", "t4", "t5"
    ]

    rig.call("get-tiny-image")
    assert [item[1] for item in rig.dialogue() if item[0] == "image"] == ["image/png"]
    assert "demo://resource/" in rig.call("get-resource-links", {"count": 2})[0]
    assert "Resource 1: This is a plaintext" in rig.call("get-resource-reference")[0]
    assert "temperature" in rig.call("get-structured-content", {"location": "Chicago"})[0]
    assert rig.call("get-sum", {"a": "two"})[1] is True

    official.stop()
    official.start()
    assert rig.call("echo", {"message": "again"}) == ("Echo: again", False)
    assert rig.shown(*remote_names, "t2", "t3", "t5", "duration") == []


@pytest.mark.parametrize("official", ["newest"], indirect=True)
def test_a_server_of_the_newest_revision_alone(official, sandbox, provider):
    rig = Rig(sandbox, provider, newest=official).start()
    for message in ("plain", " héllo\n"):
        assert rig.call("echo", {"message": message}) == (f"Echo: {message}", False)
