"""No refusal of a provider costs a conversation its history, or jams it.

t/property/test_recovery.py has the same rules at random. These are reports from real servers.
"""

import json

import pytest

from fakes.images import png
from fakes.script import Finish, HttpError, ToolCall
from harness import ROOT, every_provider, openai_only
from harness.contract import image, pb, result, tool, user
from harness.mcp_rig import Rig
from harness.notes import REMOVED_NOTE
from harness.process import run
from harness.real_runtime import say
from harness.sandbox import model

EXCHANGES = [f"Question {number}" for number in range(6)]
KIND = pb.TurnError


def texts(provider):
    return [item[-1] for item in provider.last.dialogue if item[0] in ("user", "result")]


def said(provider):
    """What the model is sent of the agent's side, without our notes."""
    return [text for text in texts(provider) if not text.startswith("[")]


def has_images(request):
    return any(item[0] == "image" for item in request.dialogue)


def refuse_when(provider, is_refused, error):
    provider.improvise = lambda request: [error if is_refused(request) else "OK"]


def persist(agent, *messages, **fields):
    """Retries for as long as the controller says that it is worth it. Returns the errors too."""
    errors, turn = [], agent.start(*messages, **fields)
    while turn.ending().HasField("error") and turn.error().is_worth_retrying:
        errors.append(turn.error())
        turn = agent.start(**fields)
    return turn, errors


@pytest.fixture
def talked(agent):
    for question in EXCHANGES:
        agent.ask(question)
    return agent


@openai_only
def test_filtered_messages_leave_and_nothing_else_does(talked, controller, provider):
    for number in range(4):
        provider.reply("Well", Finish("content_filter"))
        error = talked.start(f"Rude {number}").error()
        assert error.kind == KIND.INPUT and "removed from the history" in error.notice
    controller.log.wait('conversation "default", model "main": removed from the history', count=4)

    controller.restart().ask("Sorry")
    assert texts(provider) == EXCHANGES + [REMOVED_NOTE, "Sorry"]


@openai_only
@pytest.mark.parametrize("error", [
    HttpError(400, "This deployment is paused; contact support with this message id"),
    HttpError(400, "Failed to call a function. Please adjust your prompt.", code="tool_use_failed"),
], ids=["paused", "tool_use_failed"])
def test_an_error_that_only_mentions_messages_drops_nothing(talked, controller, provider, error):
    refuse_when(provider, lambda request: True, error)
    sent = [f"Again {number}" for number in range(8)]
    assert {talked.start(text).error().kind for text in sent} == {KIND.OTHER}

    refuse_when(provider, lambda request: False, error)
    talked.ask("One")
    talked.ask("Two")
    assert texts(provider) == EXCHANGES + sent + ["One", "Two"]
    assert controller.history().events("dropped") == []


def routed(message):
    """As OpenRouter passes on another provider's error."""
    raw = json.dumps({"error": {"message": message}})
    error = {"code": 400, "message": "Provider returned error", "metadata": {"raw": raw}}
    return HttpError(400, message, body=json.dumps({"error": error}).encode())


@openai_only
@pytest.mark.parametrize("error, failures_max", [
    (HttpError(400, "Your request exceeded model token limit: 262144"), 1),
    (HttpError(400, "Range of input length should be [1, 129024]"), 1),
    (HttpError(400, "This model's maximum prompt length is 131072"), 1),
    (HttpError(429, "Request too large on tokens per min. The tokens must be reduced."), 1),
    (routed("prompt is too long: 9 tokens > 8 maximum"), 1),
    (HttpError(400, "Eingabe überschreitet das Fenster"), 3),
], ids=["kimi", "qwen", "grok", "per_minute", "openrouter", "unknown"])
def test_an_overflow_moves_the_window(talked, controller, provider, error, failures_max):
    refuse_when(provider, lambda request: len(request.dialogue) > 12, error)
    (first, errors), (second, more) = persist(talked, "One"), persist(talked, "Two")

    assert (first.text(), second.text()) == ("OK", "OK")
    assert 0 < len(errors + more) <= failures_max and error.message in errors[0].message
    assert "left out" in first.complete().notice
    assert said(provider)[-3:] == [EXCHANGES[-1], "One", "Two"]
    assert texts(provider)[0].startswith("[Earlier messages were left out")
    assert controller.history().events("dropped") == []
    assert controller.restart().ask("Three") == "OK"


@every_provider
@pytest.mark.parametrize("error", [
    HttpError(404, "No endpoints found that support image input"),
    HttpError(400, "unsupported part"),
], ids=["known", "unknown"])
def test_a_note_takes_the_place_of_an_image_for_a_model_that_takes_none(sandbox, provider, error):
    models = [model("main"), model("vision", secret_dir="secrets/main")]
    agent = sandbox.controller(provider, {"models": models}).start().agent()
    agent.ask(user("Look", image(png())))
    refuse_when(provider, has_images, error)
    for text in EXCHANGES:
        assert persist(agent, text)[0].text() == "OK"

    complete = agent.start(user("And this", image(png()))).complete()
    assert "images" in complete.notice
    assert said(provider) == ["Look"] + EXCHANGES + ["And this"]
    assert sum("An image was left out" in text for text in texts(provider)) == 2

    refuse_when(provider, lambda request: False, error)
    agent.ask("You can see", model="vision")
    assert sum(item[0] == "image" for item in provider.last.dialogue) == 2


@openai_only
@pytest.mark.parametrize("words", ["Tool call id was call_0 but must have a length of 9.", "no"])
def test_call_ids_are_rewritten_for_a_server_that_is_not_known_to_be_strict(agent, provider, words):
    provider.reply(ToolCall("bash", {}, "call_0123456789abcdef"))
    agent.start("Go", tools=[tool()]).complete()
    refuse_when(provider, lambda request: b"call_0123" in request.raw, HttpError(400, words))

    assert persist(agent, result("call_0123456789abcdef", "Done"))[0].text() == "OK"
    assert persist(agent, "One")[0].text() == "OK"
    assert agent.ask("Two") == "OK"
    assert said(provider) == ["Go", "Done", "One", "Two"]


@openai_only
@pytest.mark.parametrize("words", ["Unrecognized request argument supplied: stream_options", "no"])
def test_a_field_that_the_server_refuses_is_left_out(agent, provider, words):
    refuse_when(provider, lambda request: "stream_options" in request.body, HttpError(400, words))
    assert [persist(agent, text)[0].text() for text in ("One", "Two")] == ["OK", "OK"]
    assert agent.ask("Three") == "OK"
    assert texts(provider) == ["One", "Two", "Three"]


@openai_only
def test_too_many_tools_name_the_allowlist(sandbox, provider):
    server = sandbox.mcp("json", *(f"tool{number}" for number in range(200)))
    error = Rig(sandbox, provider, a=server).start().ask("Hello").error
    assert "array too long" in provider.refusals.pop().message
    assert error["data"]["kind"] == "config" and 'allowlist, the file "tools"' in error["message"]


@every_provider
@pytest.mark.parametrize("words", ["Your project has exceeded its monthly spending cap",
                                   "Your prepayment credits are depleted"])
def test_a_429_that_waiting_cannot_mend_is_for_the_operator(agent, provider, words):
    provider.reply(HttpError(429, words))
    error = agent.start("Hello").error()
    assert (error.kind, error.is_worth_retrying) == (KIND.CONFIG, False)


def test_our_own_agents_go_through_the_trials_by_themselves(sandbox, daemon, provider):
    runtime = sandbox.real_runtime(daemon)
    refuse_when(provider, lambda request: b"frobnicate" in request.raw, HttpError(400, "no"))
    for text in ("Hello", "frobnicate", "One", "Two"):
        assert say(daemon, text) == "OK\n"
    assert said(provider) == ["Hello", "One", "Two"]
    runtime.log.wait("left out for this model, because the provider refuses them: unanswered")


def test_chat_says_what_was_left_out(talked, controller, provider):
    refuse_when(provider, lambda request: len(request.dialogue) > 12, HttpError(400, "no"))
    done = run("chat", "--controller", controller.address, "One")
    assert (done.returncode, done.stdout) == (0, "OK\n")
    assert "as a trial after the provider's refusal: the older half" in done.stderr


def test_a_stored_log_with_cutbacks_goes_on_as_it_was_left(sandbox, provider):
    controller = sandbox.controller(provider)
    controller.history().write((ROOT / "t/samples/v1/cutbacks.ndjson").read_bytes())
    controller.start().agent().ask("Next")
    assert texts(provider) == [
        "[Earlier messages were left out, to fit the context window.]",
        "Question 4", "Question 5", "Long", "Look",
        "[An image was left out, because the provider refused a request that had images.]",
        REMOVED_NOTE,
        "[A message was left out here, because the provider refused a request that had it.]",
        "One", "Next",
    ]
