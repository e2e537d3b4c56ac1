"""The vendors' SDKs read each translated stream to the answer that the provider gave."""

import json
import subprocess

import pytest

from fakes.script import Finish, Thinking, ToolCall, Usage
from harness import ROOT, outside_tool
from harness.http_protocols import SCHEMA
from harness.process import environment
from harness.translated_pairs import (
    FAKE_OF, SHOW_REASONING, every_translated_pair, start_translating,
)

SECONDS = 120  # Python takes long to import its SDKs on a busy machine.
USAGE = Usage(input=1000, output=71, cached=600)
LS = ToolCall("bash", {"command": 'ls "é"\n', "depth": 1.5}, id="t1")
ANSWERS = [
    ["Hel", 'lo "é" 🟥\n\ndata: [DONE]'],
    ["Looking.", LS, ToolCall("bash", id="t2"), ToolCall("bash", {"command": "pwd"})],
    [Thinking("plan"), Thinking(redacted=True), "Hello"],
    [Thinking("plan"), "Looking.", Thinking("more"), LS],
    [LS],
    ["Hel", Finish("max_tokens")],
]


def command_of(language):
    if language == "python":
        return [outside_tool("TB_TEST_PYTHON_SDKS"), ROOT / "t/sdk/read.py"], {}
    modules = f"{outside_tool('TB_TEST_SDK_DIR')}/node_modules"
    return ["node", ROOT / "t/sdk/read.js"], {"NODE_PATH": modules}


@every_translated_pair
@pytest.mark.parametrize("language", ["node", "python"])
def test_an_sdk_reads_what_the_provider_said(sandbox, protocol, upstream, language):
    command, env = command_of(language)
    api = start_translating(sandbox, protocol, upstream)
    for steps in ANSWERS:
        api.provider.reply(*steps, usage=USAGE)
    settings = {
        "provider": FAKE_OF[protocol.name], "apiKey": api.token, "model": "main", "prompt": "go",
        "baseUrl": f"http://{api.address}" + ("" if protocol.name == "messages" else "/v1"),
        "tool": {"name": "bash", "description": "Runs a command", "schema": SCHEMA},
        "count": len(ANSWERS), "fields": SHOW_REASONING[protocol.name],
    }
    done = subprocess.run(command, input=json.dumps(settings), timeout=SECONDS,
                          env=environment(env), capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr

    for steps, read in zip(ANSWERS, json.loads(done.stdout), strict=True):
        assert read["text"] == "".join(step for step in steps if isinstance(step, str))
        calls = [[step.name, step.input or {}] for step in steps if isinstance(step, ToolCall)]
        assert [call[1:] for call in read["calls"]] == calls
        assert len({call[0] for call in read["calls"]}) == len(calls)
        assert read["cut_short"] == (Finish("max_tokens") in steps)
        assert read["usage"] == [USAGE.input, USAGE.output, USAGE.cached]
