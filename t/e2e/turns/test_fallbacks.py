"""Our own turns go to the next model while one is down."""

import pytest

from fakes.pdfs import PDF
from fakes.script import HttpError, StreamError, Thinking, ToolCall, Usage
from harness.contract import document, options, pb, result, tool, user
from harness.fallbacks import OUTAGES, logged_fallbacks, two_models
from harness.figures import model_status
from harness.process import run
from harness.sandbox import model


@pytest.fixture
def spare(sandbox):
    return sandbox.provider("openai")


@pytest.fixture
def start(sandbox, provider, spare):
    def start_with(changes=None, spare_provider=spare):
        controller = sandbox.controller(provider, two_models() | (changes or {}))
        controller.credentials("spare").point_at(spare_provider)
        return controller.start()
    return start_with


@pytest.mark.parametrize("outage", OUTAGES)
def test_the_agent_sees_one_answer_and_the_log_both_attempts(start, provider, spare, outage):
    controller = start()
    cause, code = OUTAGES[outage]
    cause(provider)
    spare.reply("From the ", "spare")
    turn = controller.agent().start("Hi", request_id="a")
    assert turn.text() == turn.streamed == "From the spare"

    history = controller.history()
    assert history.outline() == ["turn", "user", "fallback", "assistant"]
    assert logged_fallbacks(history) == [("main", "spare", code)]
    shown = controller.command("logs", "--conversation", "default").stdout
    assert f"falls back to spare, since main failed with {code}" in shown
    assert controller.restart().ask("Hi", request_id="a") == "From the spare"
    assert len(spare.requests) == 1


def test_a_job_that_does_not_start(sandbox, spare):
    changes = {"turns.start_timeout": 0.5, "default_model": "down",
               "models": [{"name": "main", "job_id_file": "main.id"},
                          {"name": "down", "job_id_file": "down.id", "fallbacks": ["main"]}]}
    controller = sandbox.external_controller(spare, changes)
    (controller.dir / "down.id").write_text("d" * 32)
    sandbox.job(controller.start()).log.wait("llm-job: ready")
    assert controller.agent().ask("Hi") == "OK"
    assert logged_fallbacks(controller.history()) == [("down", "main", 503)]


def test_the_next_turn_goes_to_the_first_model_again(start, provider, spare):
    controller = start()
    provider.reply(HttpError(529, "Overloaded"))
    spare.reply("Spare")
    assert controller.agent().ask("one") == "Spare"
    assert controller.restart().ask("two") == "OK"
    assert provider.last.dialogue == [("user", "one"), ("assistant", "Spare"), ("user", "two")]


@pytest.mark.parametrize("steps", [["Hel"], [ToolCall("bash", {})]], ids=["text", "call"])
def test_a_failure_after_content_is_an_error(start, provider, spare, steps):
    provider.reply(*steps, StreamError("Overloaded"))
    assert start().agent().start("Hi", tools=[tool()]).error().code == 529
    assert not spare.requests


@pytest.mark.parametrize("code", [400, 401, 404])
def test_a_refusal_is_no_outage(start, provider, spare, code):
    provider.reply(HttpError(code, "No"))
    assert start().agent().start("Hi").error().code == code
    assert not spare.requests


def test_a_fallback_is_no_way_round_a_budget(start, provider, spare):
    agent = start(two_models(daily_tokens=10)).agent()
    agent.ask("one")
    assert agent.start("two").error().code == 429
    assert not spare.requests


def test_each_attempt_is_charged_to_its_model(start, provider, spare):
    controller = start()
    provider.reply(Thinking("Hmm"), StreamError("Overloaded"), usage=Usage(100, 0))
    spare.reply("OK", usage=Usage(70, 7))
    controller.agent().ask("Hi")
    main, other = (model_status(controller, name) for name in ("main", "spare"))
    assert (main["tokens"]["input"], main["fallbacks"]) == (100, 1)
    assert (other["tokens"]["input"], other["turns"]["completed"]) == (70, 1)
    assert controller.history().events("fallback")[0]["usage"]["input_tokens"] == 100


def test_the_list_is_followed_past_a_model_that_cannot_serve(sandbox, provider, spare):
    models = [model("main", fallbacks=["keyless", "spare"]), model("keyless"),
              model("spare", fallbacks=["main"])]
    controller = sandbox.controller(provider, {"models": models, "default_model": "main"})
    controller.credentials("spare").point_at(spare)
    controller.credentials("keyless").point_at(spare)
    controller.credentials("keyless").set("api-key", None)
    provider.reply(HttpError(500, "Broken"))
    spare.reply(HttpError(503, "Also down"))
    error = controller.start().agent().start("Hi").error()
    assert (error.code, error.origin) == (503, pb.TurnError.PROVIDER)
    assert logged_fallbacks(controller.history()) == [
        ("main", "keyless", 500), ("keyless", "spare", 500)
    ]
    assert len(provider.requests) == 1
    controller.log.expect("api-key")


SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}}


@pytest.mark.parametrize("spare_model, message, asked, cause", [
    ("gpt-4", "Hi", {"schema": SCHEMA}, "cannot follow a schema"),
    ("deepseek-chat", user("Hi", document(PDF)), {}, "takes no PDF"),
], ids=["schema", "pdf"])
def test_a_turn_that_the_fallback_cannot_honour_can_be_retried(
    start, provider, spare, spare_model, message, asked, cause
):
    controller = start()
    controller.credentials("spare").set("model", spare_model)
    provider.reply(HttpError(529, "Overloaded"))
    error = controller.agent().start(message, options=options(**asked)).error()
    assert (error.code, error.kind, error.notice) == (503, 0, "") and cause in error.message
    assert error.message.startswith('model "main" is down, so try again later; its fallback "sp')
    assert controller.restart().ask(message, options=options(**asked)) == "OK"
    assert provider.last.dialogue == provider.requests[0].dialogue and not spare.requests


def test_the_agent_is_told_only_of_what_the_answering_model_left_out(start, provider, spare):
    controller = start()
    controller.credentials("spare").set("model", "gpt-4o")
    provider.reply(HttpError(529, "Overloaded"))
    asked = options(temperature=0.5, reasoning_effort="high")
    notice = controller.agent().start(user("Hi", document(PDF)), options=asked).complete().notice
    assert "effort was left out" in notice and "temperature" not in notice
    assert spare.last.options.temperature == 0.5 and ("pdf", PDF) in spare.last.dialogue


def test_a_refusal_shows_that_a_model_is_up(start, provider, spare):
    agent = start({"turns.skip_time": 3600}).agent()
    for code in 500, 500, 404, 500, 500:
        provider.reply(HttpError(code, "No"))
        agent.start("Hi").ending()
    assert len(provider.requests) == 5


def test_a_model_that_keeps_failing_is_skipped(start, provider, spare):
    controller = start({"turns.skip_time": 3600})
    provider.improvise = lambda request: [HttpError(500, "Broken")]
    agent = controller.agent()
    for number in range(5):
        assert agent.ask(f"message {number}") == "OK"
    assert (len(provider.requests), len(spare.requests)) == (3, 5)
    assert controller.history().events("fallback")[-1]["message"].startswith("skipped")

    spare.improvise = provider.improvise
    for number in range(3):
        agent.start().error()
    provider.reply("Back")
    assert agent.ask() == "Back", "it is skipped only for a model that works"


def test_a_skipped_model_is_tried_again(start, provider, spare):
    agent = start({"turns.skip_time": 0.2}).agent()
    for number in range(3):
        provider.reply(HttpError(500, "Broken"))
        agent.ask(f"message {number}")
    provider.improvise = lambda request: ["Back"]
    assert any(agent.ask("again") == "Back" for _ in range(2000))
    assert agent.ask("once more") == "Back"


@pytest.mark.parametrize("provider", ["anthropic", "gemini"], indirect=True)
def test_reasoning_stays_with_its_account(sandbox, start, provider):
    twin = sandbox.provider(provider.name)
    controller = start(spare_provider=twin)

    def signatures(fake):
        return fake.last.raw.count(b'ignature"') - fake.last.raw.count(b"skip_thought")

    provider.reply(Thinking("first"), ToolCall("bash", {"n": 1}))
    (call,) = controller.agent().start("Go", tools=[tool()]).complete().tool_calls
    provider.reply(HttpError(529, "Overloaded"))
    twin.reply(Thinking("second"), ToolCall("bash", {"n": 2}))
    (call,) = controller.agent().start(result(call.id, "one")).complete().tool_calls
    assert (signatures(provider), signatures(twin)) == (1, 0)

    assert controller.restart().ask(result(call.id, "two")) == "OK"
    assert signatures(provider) == 1 and b"second" not in provider.last.raw


def test_a_small_fallback_does_not_narrow_the_first_models_window(start, provider, spare):
    agent = start(two_models({"context_tokens": 3000, "max_tokens": 100})).agent()
    provider.improvise = spare.improvise = lambda request: ["OK"]
    for number in range(8):
        provider.reply("OK", usage=Usage(0, 0))
        agent.ask(f"message {number}" + " word" * 400)
    provider.reply(HttpError(500, "Broken"))
    assert "left out for this model" in agent.start("during").complete().notice
    agent.ask("after")
    assert b"message 0" not in spare.last.raw and b"message 0" in provider.last.raw


@pytest.mark.parametrize("fallbacks, cause", [
    (["spar"], 'fallbacks has "spar", but no model has that name'),
    (["main"], "among its own fallbacks"),
    (["spare"] * 9, "limit of 8"),
])
def test_a_wrong_list_is_refused(sandbox, fallbacks, cause):
    controller = sandbox.controller(changes=two_models() | {"models.0.fallbacks": fallbacks})
    done = run("-t", "-c", controller.config_path)
    assert done.returncode != 0 and cause in done.stderr
