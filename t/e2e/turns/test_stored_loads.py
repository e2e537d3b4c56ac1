"""Whatever was stored loads again: no limit on reading is tighter than the limits on writing."""

import datetime
import json
import time

import pytest

from fakes.script import ToolCall
from harness import openai_only
from harness.contract import text_of, tool
from harness.figures import model_status, status
from harness.stand_in_channel import StandInChannel, controller_with_channel
from harness.waiting import becomes_true

DEEPEST = 100

# The input of each of an answer's two calls.
INPUTS = {
    "more values in the line than in one document": {"a": [0] * 600_000},
    "the deepest nesting": json.loads('{"a":' * DEEPEST + "0" + "}" * DEEPEST),
    "numbers past 64 bits": {"a": [10**300, -(2**64), 1e-320]},
    "control characters": {"\x01": "\0\r}\r{\x1f\x7f"},
}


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
    named = ["--conversation", "default"]
    for command in ["verify"], ["logs", *named], ["repair", *named]:
        done = controller.command(*command)
        assert done.returncode == 0 and "torn" not in done.stderr, done.stderr
    assert history.lines() == stored
    assert history.beside(".torn") == history.beside(".damaged") == b""


@pytest.mark.files_only
def test_a_total_of_tokens_past_2_to_the_53_loads_exactly(sandbox, provider):
    if -time.time() % 86400 < 60:
        pytest.skip("the count would start afresh in the middle of the test")
    tokens = 2**53 + 1
    today = f"{datetime.datetime.now(datetime.timezone.utc):%Y-%m-%d}"
    controller = sandbox.controller(provider, {"models.0.daily_tokens": 100})
    (controller.dir / "log").mkdir(exist_ok=True)
    total = {"day": today, "model": "main", "tokens": tokens}
    (controller.dir / "log/budgets.jsonl").write_text(json.dumps(total) + "\n")

    assert controller.start().agent().start("hi").error().code == 429
    assert model_status(controller)["budget"]["used_tokens"] == tokens


def unsent_replies(controller):
    """None while the server is too busy to give its stats."""
    return status(controller)["channels"][0].get("replies", {}).get("unsent")


@pytest.mark.files_only
def test_an_inbox_that_needs_several_messages_between_the_workers_loads(sandbox):
    """Each control character takes six bytes, so the file has 18 MB."""
    texts = [str(number) + "\x01" * 1_000_000 for number in range(3)]
    origin = {"time": int(time.time() * 1000), "channel": "chat", "chat": "D1", "message_id": "1"}
    changes = [[f"reply/{at:032x}", origin | {"text": text}] for at, text in enumerate(texts)]
    controller = controller_with_channel(sandbox)
    (controller.dir / "log").mkdir()
    line = json.dumps({"v": 1, "changes": changes}) + "\n"
    (controller.dir / "log/inbox.jsonl").write_text(line)

    agent = controller.start().agent()
    assert becomes_true(lambda: unsent_replies(controller) == len(texts))
    job = StandInChannel(agent)
    job.offer()
    job.take("welcome")
    assert [text_of(job.take("send_message")) for _ in texts] == texts
