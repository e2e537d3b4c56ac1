"""A history directory that a release wrote opens, and goes on as it did in that release.

t/samples/record.py made the sample, with the binary of version 1.0.0 (commit 9d1152f).
"""

import json
import time

import pytest

from fakes.images import png
from harness import ROOT, every_vendor
from harness.contract import pb, text_of
from harness.figures import model_status
from harness.history import History
from harness.process import run
from harness.stand_in_channel import connect
from harness.stored_sample import conversations, next_requests, open_copy

SAMPLE = ROOT / "t/samples/1.0.0"
HISTORY = SAMPLE / "history"
LOGS = sorted(HISTORY.rglob("*.ndjson"))
DAY = 86400


@pytest.fixture
def controller(sandbox, provider):
    """Not yet started."""
    return open_copy(sandbox, HISTORY, provider)


def test_the_sample_has_each_kind_of_record_that_a_turn_writes():
    kinds = {kind for name in conversations(HISTORY) for kind in History(HISTORY, name).outline()}
    assert kinds == {
        "turn", "system", "tools", "user", "assistant", "tool", "failed", "cancelled", "dropped",
        "window", "reset",
    }


def test_each_log_verifies():
    done = run("verify", HISTORY)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count(": ok; ") == len(LOGS) == 9


def move_images_into_results(contents):
    """The release put a tool's image after its result. Gemini 3 wants it inside."""
    for before, content in list(zip(contents, contents[1:])):
        if content["parts"][0].get("text") == "[An image that a tool returned:]":
            result = before["parts"][0]["functionResponse"]
            result["parts"] = content["parts"][1:]
            output = result.pop("response")["output"]
            note = "\n[An image, which the next message holds.]"
            result["response"] = {"output": output.removesuffix(note)}
            contents.remove(content)


@every_vendor
def test_each_conversation_goes_on_with_the_request_that_the_release_sent(
    sandbox, controller, provider
):
    controller.credentials().set("max-tokens", "8192")  # That release's default for every model.
    sent = next_requests(sandbox, controller, provider)

    released = json.loads((SAMPLE / f"next-{provider.name}.json").read_text())
    for request in released.values():
        move_images_into_results(request.get("contents", []))
    # Compared as text, since the order of keys is part of a prompt.
    assert json.dumps(sent, indent=1) == json.dumps(released, indent=1)
    for log in LOGS:
        copy = controller.dir / "log" / log.relative_to(HISTORY)
        assert copy.read_bytes().startswith(log.read_bytes())
    assert run("verify", controller.dir / "log").returncode == 0


def test_stored_answers_are_replayed(controller, provider):
    agent = controller.start().agent()
    assert agent.ask(agent="router", request_id="pick") == "writer"
    cut = agent.start(request_id="again", conversation="failures").complete()
    assert (text_of(cut), cut.stop_reason) == ("Cut sh", pb.MAX_TOKENS)
    assert provider.requests == []


def test_the_inbox_keeps_its_reply_and_its_message(controller):
    agent = controller.start().agent()
    assert connect(controller).post("D1") == "Not yet posted."
    subscribe = agent.method("Subscribe")
    message = next(subscribe(pb.SubscribeRequest(conversations=True), timeout=agent.deadline))
    assert text_of(message).endswith("NUL \0, DEL \x7f, \u2028, é and 😀\n")
    assert message.content[1].image.data == png() and message.conversation.startswith("chat-D2-")


def test_the_days_spending_is_kept(controller):
    if -time.time() % DAY < 60:
        pytest.skip("the count would start afresh in the middle of the test")
    budgets = controller.dir / "log/budgets.jsonl"
    last = json.loads(budgets.read_text().splitlines()[-1])
    today = time.strftime("%Y-%m-%d", time.gmtime())
    budgets.write_text(budgets.read_text().replace(last["day"], today))
    controller.start().agent().ask("Wait for the budget to load.", finish=True)
    assert model_status(controller)["budget"]["used_tokens"] == last["tokens"] > 0
