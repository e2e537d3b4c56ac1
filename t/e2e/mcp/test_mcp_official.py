"""The sidecar against the official MCP servers."""

import json
import os
import re
import signal
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from fakes import DEADLINE
from fakes.images import png
from fakes.script import ToolCall
from harness import ROOT, outside_tool
from harness.mcp_rig import Rig
from harness.process import environment
from harness.socket_client import tool_result
from harness.waiting import becomes_true

MODES = ["streamableHttp", "sse"]
GUIDE = (ROOT / "docs/sidecar.md").read_text().partition("### A stdio server behind a bridge")[2]
INSTALL, START_BRIDGE, ADD_SERVER, OUTPUT = re.findall(r"```\w+\n(.*?)```", GUIDE, re.S)[:4]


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


def images_of(rig):
    return [item[2] for item in rig.dialogue() if item[0] == "image"]


@pytest.mark.parametrize("official", ["streamableHttp"], indirect=True)
def test_each_tool_of_server_everything(official, sandbox, provider):
    # The input of the gzip tool is a data URL, since by default it downloads a file.
    packed = {"name": "a.gz", "data": "data:text/plain,hello", "outputType": "resource"}
    cases = [
        ("echo", {"message": "hi"}, ["Echo: hi"]),
        ("get-annotated-message", {"messageType": "success", "includeImage": True}, ["completed"]),
        ("get-env", {}, ['"NODE_PATH"']),
        ("get-resource-links", {"count": 2}, ["Here are 2", "dynamic/blob/1", "dynamic/text/2"]),
        ("get-resource-reference", {}, ["Returning resource", "is a plaintext", "You can access"]),
        ("get-structured-content", {"location": "Chicago"}, ["temperature", "humidity"]),
        ("get-sum", {"a": 1, "b": 2}, ["is 3"]),
        ("get-tiny-image", {}, ["image you requested", "MCP logo"]),
        ("gzip-file-as-resource", packed, ["a.gz, application/gzip"]),
        ("toggle-simulated-logging", {}, ["Started"]),
        ("toggle-subscriber-updates", {}, ["Started"]),
        ("trigger-long-running-operation", {"duration": 0.1, "steps": 1}, ["completed"]),
    ]
    rig = Rig(sandbox, provider, everything=official).start()
    assert set(rig.offered()) == {"local", "simulate-research-query"} | {c[0] for c in cases}
    assert json.dumps(provider.last.body).count("Instructions from this tool's server") == 1
    for name, arguments, pieces in cases:
        text, is_error = rig.call(name, arguments)
        assert [text.count(piece) for piece in pieces] == [1] * len(pieces) and not is_error, text
    assert len(images_of(rig)) == 2 and "iVBOR" not in "".join(rig.results())
    # This tool needs MCP's tasks, which Tightbeam does not offer.
    text, is_error = rig.call("simulate-research-query", {"topic": "a"})
    assert is_error and "task" in text, text


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def bridge(sandbox):
    """The filesystem server, started with the guide's command."""
    packages = Path(outside_tool("TB_TEST_SDK_DIR"))
    if not (packages / "node_modules/.bin/mcp-proxy").exists():
        pytest.skip("install t/sdk/package.json again in TB_TEST_SDK_DIR")
    files = sandbox.dir / "notes"
    files.mkdir()
    port = sandbox.free_address().rpartition(":")[2]
    child = subprocess.Popen(
        ["setpriv", "--pdeathsig", "KILL", "sh", "-ec", "exec " + START_BRIDGE], cwd=packages,
        env={"PATH": environment()["PATH"], "PORT": port, "FILES": str(files)},
        start_new_session=True,
    )
    try:
        assert becomes_true(lambda: is_listening(int(port)))
        yield SimpleNamespace(url=f"http://127.0.0.1:{port}/mcp", token=None, port=port,
                              files=files)
    finally:
        os.killpg(child.pid, signal.SIGKILL)
        child.wait(DEADLINE)


def test_the_guide_installs_the_packages_that_are_tested():
    tested = json.loads((ROOT / "t/sdk/package.json").read_text())["dependencies"]
    named = dict(re.findall(r"(\S+)@([\d.]+)", INSTALL))
    assert len(named) == 2 and named.items() <= tested.items()


def test_the_guides_commands_add_a_stdio_server(bridge, sandbox, provider):
    rig = Rig(sandbox, provider)
    path = f"{rig.daemon.binary.parent}:{environment()['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", ADD_SERVER], capture_output=True, encoding="utf-8", timeout=DEADLINE,
        env=environment(rig.daemon.env | {"PATH": path, "PORT": bridge.port}),
    )
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.endswith(OUTPUT)
    (bridge.files / "a.txt").write_text("Buy milk")
    assert rig.start().offered() == ["local", "read_text_file", "search_files"]
    assert rig.call("read_text_file", {"path": f"{bridge.files}/a.txt"}) == ("Buy milk", False)


def test_each_tool_of_the_filesystem_server(bridge, sandbox, provider):
    root = bridge.files
    draft, final, picture = f"{root}/d/draft.txt", f"{root}/d/final.txt", png(200, 200)
    (root / "p.png").write_bytes(picture)
    (root / "s.wav").write_bytes(b"RIFF" * 1000)
    edits = [{"oldText": "first", "newText": "second"}]
    # One answer has all of these calls, and each depends on those before it.
    cases = [
        ("create_directory", {"path": f"{root}/d"}, "Successfully created"),
        ("write_file", {"path": draft, "content": 'é "first"\n'}, "Successfully wrote"),
        ("edit_file", {"path": draft, "edits": edits}, "second"),
        ("move_file", {"source": draft, "destination": final}, "Successfully moved"),
        ("read_file", {"path": final}, "second"),
        ("read_text_file", {"path": final}, "second"),
        ("read_multiple_files", {"paths": [final]}, "second"),
        ("read_media_file", {"path": f"{root}/s.wav"}, "audio/wav"),
        ("list_directory", {"path": f"{root}/d"}, "final.txt"),
        ("list_directory_with_sizes", {"path": f"{root}/d"}, "final.txt"),
        ("directory_tree", {"path": str(root)}, "final.txt"),
        ("search_files", {"path": str(root), "pattern": "**/*.txt"}, "final.txt"),
        ("get_file_info", {"path": final}, "isFile: true"),
        ("list_allowed_directories", {}, str(root)),
    ]
    rig = Rig(sandbox, provider, files=bridge).start()
    assert set(rig.offered()) == {"local"} | {name for name, _, _ in cases}
    assert rig.ask(*(ToolCall(name, arguments) for name, arguments, _ in cases)).text == "OK"
    assert not any(each.get("is_error") for each in rig.logged_results()), rig.results()
    for (name, _, piece), text in zip(cases, rig.results(), strict=True):
        assert text.count(piece) == 1 and "given above" not in text and len(text) < 999, name
    assert Path(final).read_text() == 'é "second"\n'

    rig.call("read_media_file", {"path": f"{root}/p.png"})
    assert [block["type"] for block in rig.logged_results()[-1]["content"]] == ["image"]
    assert images_of(rig) == [picture]
    text, is_error = rig.call("read_text_file", {"path": draft})
    assert is_error and text.count("ENOENT") == 1
