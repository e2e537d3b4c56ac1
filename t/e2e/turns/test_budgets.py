"""A model's daily_tokens."""

import datetime
import json
import signal
import time

import pytest

from fakes.script import Cut, Finish, HttpError, Thinking, Usage
from harness import procfs
from harness.figures import model_status
from harness.sandbox import model
from harness.waiting import becomes_true

DAY = 86400
BUDGET = 100


@pytest.fixture
def controller(sandbox, provider):
    if -time.time() % DAY < 60:
        pytest.skip("the count would start afresh in the middle of the test")
    return sandbox.controller(provider, {"models.0.daily_tokens": BUDGET}).start()


def spend(agent, provider, tokens):
    provider.reply("OK", usage=Usage(input=tokens - 1, output=1))
    agent.ask("hi")


def used(controller):
    return model_status(controller)["budget"]["used_tokens"]


def test_a_spent_budget_gives_429_until_the_next_utc_midnight(controller, agent, provider):
    spend(agent, provider, BUDGET - 1)
    spend(agent, provider, 1)
    before = time.time()
    error = agent.start("more").error()
    after = time.time()

    midnight = (int(before) // DAY + 1) * DAY
    stamp = datetime.datetime.fromtimestamp(midnight, datetime.timezone.utc)
    assert error.code == 429 and f"{stamp:%Y-%m-%d}T00:00:00Z" in error.message
    assert midnight - after <= error.retry_after_ms / 1000 <= midnight - before + 0.001
    assert len(provider.requests) == 2
    assert model_status(controller)["budget"] == {"used_tokens": BUDGET, "limit_tokens": BUDGET}


def test_another_model_and_a_raised_budget_go_on(controller, agent, provider):
    spend(agent, provider, BUDGET)
    controller.credentials("free").set("provider", "echo")
    controller.reload({"models": [model("main", daily_tokens=BUDGET), model("free")]})
    assert agent.ask("ping", model="free", conversation="other") == "ping"
    assert agent.start("more").error().code == 429
    controller.reload({"models.0.daily_tokens": BUDGET + 1})
    assert agent.ask() == "OK"
    assert used(controller) == BUDGET + Usage().input + Usage().output


@pytest.mark.parametrize(
    "provider, stop",
    [("anthropic", "refusal"), ("openai", "content_filter"), ("gemini", "SAFETY")],
    indirect=["provider"],
)
def test_an_answer_that_ends_in_a_refusal_counts_as_reported(controller, agent, provider, stop):
    provider.reply(Thinking("hm"), Finish(stop), usage=Usage(5000, 800))
    error = agent.start("hi").error()
    assert (error.usage.input_tokens, error.usage.output_tokens) == (5000, 800)
    assert controller.history().events("failed")[0]["usage"]["output_tokens"] == 800
    assert used(controller) == 5800


@pytest.mark.parametrize("ending", ["cancelled", "failed"])
def test_a_turn_with_no_answer_counts_by_the_estimate_in_the_log(
    controller, agent, provider, ending
):
    reply = provider.hold("Hel", usage=Usage(0, 0))
    turn = agent.start("word " * 10 * BUDGET)
    turn.next_delta()
    if ending == "cancelled":
        turn.hang_up()
        reply.wait_hang_up()
    else:
        reply.send(Cut())
        assert turn.error().code == 502

    assert agent.start("more").error().code == 429
    found = model_status(controller)
    line = controller.history().events(ending)[0]
    reported = sum(line.get("usage", {}).values())
    assert found["budget"]["used_tokens"] == line["estimated_tokens"] + reported > BUDGET
    assert found["tokens"] == {"input": 0, "cached_input": 0, "output": reported}


def test_a_request_that_the_provider_refuses_outright_is_free(controller, agent, provider):
    provider.reply(HttpError(429, "slow down"))
    assert agent.start("word " * 10 * BUDGET).error().code == 429
    assert used(controller) == 0


def kill_master(controller):
    controller.master.signal(signal.SIGKILL)
    controller.master.wait()
    controller.start()


UPSETS = {
    "restart": lambda controller: controller.restart(),
    "master": kill_master,
    "server": lambda controller: controller.kill_worker("server"),
    "log": lambda controller: controller.kill_worker("log"),
}


@pytest.mark.parametrize("upset", UPSETS.values(), ids=UPSETS)
def test_the_count_survives(controller, provider, upset):
    for tokens in (BUDGET - 30, 37):
        spend(controller.agent(), provider, tokens)
        upset(controller)
    assert controller.agent().start("more").error().code == 429
    assert used(controller) == BUDGET + 7


def test_tokens_that_a_dying_log_worker_missed_are_stored_by_the_next(controller, agent, provider):
    reply = provider.hold("Hel", usage=Usage(input=BUDGET, output=1))
    turn = agent.start("hi")
    turn.next_delta()
    with procfs.stopped(controller.worker_pid("log")):
        reply.finish()
        assert becomes_true(lambda: used(controller) > 0)
        controller.kill_worker("log")
    turn.complete()
    kill_master(controller)
    assert controller.agent().start("more").error().code == 429


def test_yesterdays_count_is_over(controller, agent, provider):
    spend(agent, provider, BUDGET)
    controller.quit()
    if controller.database:
        controller.database.query("UPDATE model_tokens SET day = day - 1")
    else:
        ledger = controller.dir / "log/budgets.jsonl"
        total = json.loads(ledger.read_text())
        yesterday = datetime.date.fromisoformat(total["day"]) - datetime.timedelta(days=1)
        ledger.write_text(json.dumps(total | {"day": str(yesterday)}) + "\n")
    spend(controller.start().agent(), provider, 10)
    assert used(controller) == 10
