"""Whatever was stored loads again: no limit on reading is tighter than the limits on writing."""

import json

import pytest

from fakes.script import ToolCall
from harness import openai_only
from harness.contract import tool
from harness.process import run

DEEPEST = 100

# The input of each of an answer's two calls.
INPUTS = {
    "more values in the line than in one document": {"a": [0] * 600_000},
    "the deepest nesting": json.loads('{"a":' * DEEPEST + "0" + "}" * DEEPEST),
    "numbers past 64 bits": {"a": [10**300, -(2**64), 1e-320]},
    "control characters": {"\x01": "\0\r}\r{\x1f\x7f"},
}


def side_files(history):
    return [path.name for path in history.path.parent.glob("conversation.ndjson.*")]


@openai_only
@pytest.mark.parametrize("arguments", INPUTS.values(), ids=INPUTS.keys())
def test_the_last_answer_outlasts_a_restart(controller, agent, provider, arguments):
    provider.reply(ToolCall("bash", arguments, id="t1"), ToolCall("bash", arguments, id="t2"))
    agent.start("go", tools=[tool()], request_id="first").complete()
    history = controller.history()
    stored = history.lines()

    replay = controller.restart().start("go", tools=[tool()], request_id="first").complete()
    assert [json.loads(call.input_json) for call in replay.tool_calls] == [arguments] * 2
    assert len(provider.requests) == 1

    controller.quit()
    for command in "verify", "logs", "repair":
        done = run(command, history.path)
        assert done.returncode == 0 and "torn" not in done.stderr, done.stderr
    assert history.lines() == stored and side_files(history) == []
