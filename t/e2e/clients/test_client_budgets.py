"""A client's budget is a ceiling."""

import base64
import concurrent.futures
import contextlib
import datetime
import http.client
import json
import os
import random
import threading
from decimal import Decimal

import grpc
import pytest

from fakes import DEADLINE, images
from fakes.pdfs import PDF
from fakes.script import Cut, HttpError, Usage
from harness import figures
from harness.clients import ClientsRig
from harness.contract import document, options, user
from harness.fallbacks import two_models
from harness.http_api import every_protocol, protocols
from harness.http_protocols import PROTOCOLS
from harness.spending import PRICE, PRICED, cost_of, dollars, not_near_midnight, today, total
from harness.waiting import becomes_true

pytestmark = not_near_midnight

MESSAGES = PROTOCOLS["messages"]
# A dollar buys 10,000 tokens of output, and a prompt is free.
OUTPUT_ONLY = {"models.0.prices": [{"match": "*", "input": 0.0, "output": 100.0}]}


def start(sandbox, limits, changes=PRICED, protocol=MESSAGES):
    rig = ClientsRig(sandbox, {"ci": limits, "web": {}}, changes, protocol).start()
    rig.provider.strict = False
    return rig


def refusal(rig, body, **options):
    """The text of an error that no client retries."""
    exchange = rig.http("ci").post(body, **options)
    assert exchange.status == (400 if rig.api.protocol.name == "responses" else 403)
    assert exchange.headers["x-should-retry"] == "false"
    return exchange.error()["message"]


def reserved(rig, body):
    """What is on disk while the provider has the request."""
    reply = rig.provider.hold("Hel")
    exchange = rig.http("ci").stream(body)
    exchange.read_until("Hel")
    amount = total(rig.controller)["reserved_usd"]
    reply.finish()
    exchange.answer()
    return amount


def with_limit(protocol, limit, **config):
    if protocol.name == "gemini":
        return protocol.request("Hi", generationConfig={"maxOutputTokens": limit} | config)
    name = "max_output_tokens" if protocol.name == "responses" else "max_tokens"
    return protocol.request("Hi", **{name: limit}, **config)


# ---- The token limit ----


@every_protocol
def test_a_limit_that_does_not_fit_is_lowered_and_logged(sandbox, protocol):
    rig = start(sandbox, {"daily_usd": 0.3}, OUTPUT_ONLY, protocol)
    other = PROTOCOLS["chat" if protocol.name == "messages" else "messages"]
    rig.http("ci").post(with_limit(protocol, 2000)).answer()
    rig.http("ci").post(with_limit(protocol, 4000), conversation="relayed").answer()
    rig.http("ci", other).post(with_limit(other, 4000), conversation="translated").answer()
    notice = rig.agent("ci").start("Hi").complete().notice

    assert [request.max_tokens for request in rig.provider.requests] == [2000, 2995, 2990, 2985]
    assert "set to 2995" in str(rig.history("ci", "relayed").records()[-1]["changes"])
    assert "lowered to 2990" in str(rig.history("ci", "translated").records()[-1]["changes"])
    assert "lowered to 2985" in notice


@protocols("chat")
def test_every_spelling_of_a_limit_is_held_and_none_means_the_models(sandbox, protocol):
    rig = start(sandbox, {"daily_tokens": 10**6}, {"models.0.max_tokens": 700}, protocol)
    rig.http("ci").ask("Hi")
    assert rig.provider.last.max_tokens == 700
    rig.reload({"ci": {"daily_tokens": 3000}}, {"models.0.max_tokens": None})
    spellings = {"max_tokens": -1, "max_completion_tokens": 90000, "n_predict": "90000",
                 "num_predict": None}
    body = protocol.request("Hi", **spellings, extra_body={"max_tokens": 90000})
    rig.http("ci").post(body).answer()
    sent = rig.provider.last.body
    assert all(2800 < sent[name] < 3000 for name in spellings) and sent["extra_body"] == {}


@protocols("chat", "gemini")
def test_each_answer_of_several_is_reserved_for(sandbox, protocol):
    rig = start(sandbox, {"daily_usd": 0.3}, OUTPUT_ONLY, protocol)
    name = "n" if protocol.name == "chat" else "candidate_count"
    rig.http("ci").post(with_limit(protocol, 2000, **{name: 4})).answer()
    assert rig.provider.last.max_tokens == 750
    for hidden in {name: "4"}, {name.upper(): 4}:
        exchange = rig.http("ci").post(with_limit(protocol, 2000, **hidden))
        assert exchange.status == 400 and "cannot be known" in exchange.error()["message"]
    assert len(rig.provider.requests) == 1


@pytest.mark.parametrize("where", ["request", "extra"])
def test_the_limit_stays_above_a_thinking_budget(sandbox, where):
    def thinking(tokens):
        return {"thinking": {"type": "enabled", "budget_tokens": tokens}}

    def body(tokens):
        if where == "extra":
            rig.reload({}, {"models.0.extra": thinking(tokens)})
        return with_limit(MESSAGES, 8000, **(thinking(tokens) if where == "request" else {}))

    rig = start(sandbox, {"daily_usd": 0.3}, OUTPUT_ONLY)
    assert "daily_usd" in refusal(rig, body(3000))
    rig.http("ci").post(body(2000)).answer()
    assert [request.max_tokens for request in rig.provider.requests] == [3000]


def test_the_worst_case_has_cache_writes_images_and_pdfs(sandbox):
    def with_file(kind, media_type, data):
        encoded = base64.b64encode(data).decode()
        source = {"type": "base64", "media_type": media_type, "data": encoded}
        return MESSAGES.request({"role": "user", "content": [{"type": kind, "source": source}]})

    def cached(ttl):
        mark = {"type": "ephemeral", "ttl": ttl}
        return MESSAGES.request("word " * 60000, cache_control=mark)

    rig = start(sandbox, {"daily_usd": 5.0})
    output, small = dollars(1024, "output"), Decimal("0.001")
    pdf = b"%PDF-1.4\n" + b"<< /Type /Page >>\n" * 7
    png = images.png() + bytes(10**6)
    for body, prompt in [
        (cached("5m"), dollars(100000, "cache_write")),
        (cached("1h"), 2 * dollars(100000, "input")),
        (with_file("image", "image/png", png), dollars(5000, "cache_write")),
        (with_file("document", "application/pdf", pdf), dollars(7 * 5000, "cache_write")),
    ]:
        assert 0 <= reserved(rig, body) - prompt - output < small


def test_text_that_looks_like_an_image_is_reserved_for_as_text(sandbox):
    def as_document(data):
        source = {"type": "text", "media_type": "text/plain", "data": data}
        block = {"type": "document", "source": source}
        return MESSAGES.request({"role": "user", "content": [block]})

    rig = start(sandbox, {"daily_usd": 5.0})
    small, large = (base64.b64encode(images.png() + bytes(size)).decode() for size in (0, 225000))
    schema = {"type": "json_schema", "schema": {"const": {"url": f"data:image/png;base64,{large}"}}}
    for body in (as_document("word " * 60000 + "," + small), as_document(large),
                 MESSAGES.request("Hi", output_config={"format": schema})):
        assert reserved(rig, body) > dollars(100000, "cache_write")


def test_a_compaction_by_the_provider_is_reserved_for_and_charged(sandbox):
    rig = start(sandbox, {"daily_usd": 5.0})
    body = MESSAGES.request("word " * 60000, context_management={"edits": [{"type": "compact_1"}]})
    assert reserved(rig, body) > 2 * (dollars(100000, "cache_write") + dollars(1024, "output"))
    last = {"input_tokens": 2300, "output_tokens": 100}
    summary = {"input_tokens": 80000, "cache_read_input_tokens": 9000, "output_tokens": 3500}
    iterations = [summary | {"type": "compaction"}, last | {"type": "message"}]
    answer = {"type": "message", "role": "assistant", "stop_reason": "end_turn",
              "usage": last | {"iterations": iterations},
              "content": [{"type": "text", "text": "OK"}]}
    rig.provider.reply(HttpError(200, body=json.dumps(answer).encode()))
    rig.http("ci").post(body).answer()
    both = cost_of(Usage(2300 + 89000, 3600, cached=9000))
    assert total(rig.controller)["cost_usd"] == cost_of(Usage()) + both


def test_an_answer_without_counts_is_charged_its_limit(sandbox):
    rig = start(sandbox, {"daily_usd": 1.0}, OUTPUT_ONLY)
    rig.provider.reply("OK", usage=Usage(0, 0))
    rig.http("ci").post(with_limit(MESSAGES, 700)).answer()
    assert total(rig.controller)["estimated_usd"] == Decimal("0.07")


def test_embeddings_cost_their_input_and_a_count_of_tokens_nothing(sandbox):
    rig = start(sandbox, {"daily_usd": 0})
    counted = rig.http("ci").post(MESSAGES.request("Hi"), path="/v1/messages/count_tokens")
    assert counted.json()["input_tokens"] > 0
    rig.controller.credentials().point_at(sandbox.provider("openai"))
    rig.controller.credentials().set("model", "text-embedding-3-small")
    body = {"model": "main", "input": "Some words"}
    assert "daily_usd" in refusal(rig, body, path="/v1/embeddings")
    rig.reload({"ci": {"daily_usd": 0.001}})
    tokens = rig.http("ci").post(body, path="/v1/embeddings").json()["usage"]["prompt_tokens"]
    assert total(rig.controller)["cost_usd"] == dollars(tokens, "input")


def test_a_budget_can_be_tried_on_echo(sandbox):
    rig = start(sandbox, {"daily_tokens": 1000})
    rig.controller.credentials().set("provider", "echo")
    assert rig.agent("ci").ask("Twelve bytes") == rig.http("ci").ask("Twelve bytes").text
    spent = total(rig.controller)
    assert 0 < spent["input_tokens"] == spent["output_tokens"] < 24
    assert spent["estimated_tokens"] == 0


# ---- Refusals ----


@every_protocol
@pytest.mark.parametrize("budget", ["daily_usd", "monthly_usd", "daily_tokens"])
def test_zero_allows_nothing_and_the_refusal_names_the_reset(sandbox, protocol, budget):
    rig = start(sandbox, {budget: 0}, two_models({"prices": [PRICE]}, prices=[PRICE]), protocol)
    reset = datetime.date(1970, 1, 1) + datetime.timedelta(today() + 1)
    while budget == "monthly_usd" and reset.day != 1:
        reset += datetime.timedelta(1)
    error = rig.agent("ci").start("Hi").error()
    assert error.code == 429 and error.retry_after_ms > 0
    for text in error.message, refusal(rig, protocol.request("Hi")):
        assert f"its {budget} is" in text and f"wait until {reset}T00:00:00Z" in text
    assert not rig.provider.requests
    assert rig.agent("web").ask("Hi") == "OK"


def test_a_model_with_no_price_is_refused_until_its_directory_names_one_that_has(sandbox):
    rig = start(sandbox, {"daily_usd": 5.0}, {"models.0.prices": [PRICE | {"match": "priced-*"}]})
    assert "has no price for" in rig.agent("ci").start("Hi").error().message
    assert "has no price for" in refusal(rig, MESSAGES.request("Hi"))
    assert not rig.provider.requests
    rig.controller.credentials().set("model", "priced-1")
    rig.http("ci").ask("Hi")
    rig.controller.credentials().set("model", "dear-1")
    assert 'no price for "dear-1"' in rig.agent("ci").start("Hi").error().message
    assert [request.model for request in rig.provider.requests] == ["priced-1"]
    assert total(rig.controller)["cost_usd"] == cost_of(Usage())


@pytest.mark.parametrize("fields, named, price, cost", [
    ({"speed": "fast"}, 'tier "fast"', PRICE | {"tier": "fast", "output": 30.0}, "0.000186"),
    ({"service_tier": "priority"}, 'tier "priority"', PRICE | {"tier": "priority"}, "0.000111"),
    ({"extra_body": {"service_tier": "priority"}}, "tier", PRICE | {"tier": "priority"},
     "0.000111"),
    ({"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, 'tool "web_search_2025',
     {"tool": "web_search*", "per_request": 0.25}, "0.250111"),
    ({"web_search_options": {}}, "tool", {"tool": "web_search*", "per_request": 0.25}, "0.250111"),
])
def test_a_premium_tier_or_a_providers_tool_needs_a_price(sandbox, fields, named, price, cost):
    rig = start(sandbox, {"daily_usd": 5.0}, PRICED | {"models.0.provider_tools": ["web_search*"]})
    body = MESSAGES.request("Hi", **fields)
    assert named in refusal(rig, body) and not rig.provider.requests
    rig.reload({}, {"models.0.prices": [PRICE, price]})
    rig.http("ci").post(body).answer()
    assert total(rig.controller)["cost_usd"] == Decimal(cost)


def test_a_job_that_is_too_old_serves_only_clients_without_a_budget(sandbox):
    changes = PRICED | {"launcher": "external", "models.0.job_id_file": "main.id"}
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 5.0}}, changes)
    (rig.controller.dir / "main.id").write_text("a" * 32)
    rig.start()
    turn = rig.agent("ci").start("Hi")
    poll = rig.controller.stand_in_job().ask_for_turn()
    error = turn.error()
    assert error.code == 501
    assert "too old to keep to a client's budget; replace its image" in error.message
    rig.reload({"ci": {"daily_usd": None}})
    turn = rig.agent("ci").start()
    assert poll.result().budget_limit == 0


@pytest.mark.files_only
def test_a_budgeted_turn_does_not_go_out_while_spending_cannot_be_stored(sandbox):
    rig = start(sandbox, {"daily_usd": 5.0})
    rig.controller.log.allow("spending cannot be stored|until spending can be stored")
    rig.agent("ci").ask("Hi")
    path = rig.controller.dir / "log/spending.jsonl"
    path.unlink()
    path.mkdir()
    assert rig.agent("ci").start("Hi").error().code == 507
    assert rig.http("ci").post(MESSAGES.request("Hi")).status == 503
    assert rig.agent("web").ask("Hi") == "OK" and len(rig.provider.requests) == 2
    path.rmdir()
    rig.agent("ci").ask()
    assert total(rig.controller)["cost_usd"] == 3 * cost_of(Usage())


@pytest.mark.files_only
def test_a_damaged_file_stops_budgets_until_it_is_corrected(sandbox):
    rig = start(sandbox, {"daily_usd": 5.0})
    rig.agent("ci").ask("Hi")
    rig.controller.quit()
    path = rig.controller.dir / "log/spending.jsonl"
    whole = path.read_text()
    path.write_text("oops\n" + whole)
    rig.start().controller.log.allow("the line is damaged")
    assert "spending.jsonl:1" in rig.agent("ci").start("Hi").error().message
    assert rig.agent("web").ask("Hi") == "OK"
    path.write_text(whole)
    rig.agent("ci").ask()
    assert total(rig.controller)["cost_usd"] == 3 * cost_of(Usage())


def test_one_warning_comes_at_80_percent(sandbox):
    rig = start(sandbox, {"daily_usd": 1.0}, OUTPUT_ONLY)
    for tokens, warnings in (7999, 0), (1, 1), (500, 1):
        rig.provider.reply("OK", usage=Usage(output=tokens))
        rig.agent("ci").ask("Hi")
        rig.reload({})  # Its line in the process log follows any warning.
        found = rig.controller.log.find('client "ci" has passed 80% of its daily_usd')
        assert len(found) == warnings


def test_status_and_the_metrics_have_each_clients_spending(sandbox):
    changes = OUTPUT_ONLY | {"metrics.listen": sandbox.free_address()}
    rig = start(sandbox, {"daily_usd": 1.5, "daily_tokens": 90000}, changes)
    rig.agent("ci").ask("Hi")
    rig.restart()
    rig.reload({"web": {"monthly_usd": 0}})
    rig.provider.hold("Hel")
    rig.http("ci").stream(with_limit(MESSAGES, 2000)).read_until("Hel")

    ci, web = figures.status(rig.controller)["clients"]
    assert (ci["spent_usd"], ci["reserved_usd"]) == ({"day": 0.0005, "month": 0.0005}, 0.2)
    assert ci["budget"] == {"used_tokens": 17, "limit_tokens": 90000}
    assert ci["budget_usd"] == {"day": 1.5, "month": None}
    assert web["budget_usd"] == {"day": None, "month": 0}
    metrics = figures.metrics(rig.controller)
    assert metrics["client_spent_usd{client=ci,period=day}"] == 0.0005
    assert metrics["client_budget_usd{client=web,period=month}"] == 0
    assert "client_budget_usd{client=web,period=day}" not in metrics
    assert "0.0005     1.5" in rig.controller.command("status").stdout


# ---- Prompts that nobody counted ----

INPUT_ONLY = {"models.0.prices": [{"match": "*", "input": 10.0, "output": 0.0}]}


@protocols("chat")
@pytest.mark.parametrize("way", ["grpc", "schema", "relayed", "translated"])
def test_hanging_up_on_dense_prompts_does_not_pass_the_budget(sandbox, protocol, way):
    """The provider would make a token of each byte, and so bill 10 cents for each prompt."""
    rig = start(sandbox, {"daily_usd": 0.5}, INPUT_ONLY, protocol)
    rig.controller.credentials().set("model", "gpt-4o")
    text, agent = "1 " * 5000, rig.agent("ci")
    client = rig.http("ci", MESSAGES if way == "translated" else protocol)
    for number in range(1, 6):
        reply = rig.provider.hold("Hel")
        if way in ("grpc", "schema"):
            schema = options(schema={"type": "object", "description": text})
            turn = (agent.start(text, conversation=f"c{number}") if way == "grpc" else
                    agent.start("Hi", conversation=f"c{number}", options=schema))
            turn.next_delta()
            turn.hang_up()
        else:
            with contextlib.closing(client.stream(client.protocol.request(text))) as exchange:
                exchange.read_until("Hel")
        reply.wait_hang_up()
        assert becomes_true(lambda: total(rig.controller)["attempts"] == number)
    assert Decimal("0.5") <= total(rig.controller)["cost_usd"] < Decimal("0.52")
    assert "daily_usd" in refusal(rig, protocol.request(text))


@protocols("chat")
def test_a_turn_that_times_out_is_charged_like_a_hang_up(sandbox, protocol):
    rig = start(sandbox, {"daily_usd": 0.5}, INPUT_ONLY, protocol)
    rig.agent("web").ask("Hi")
    rig.reload({}, {"turns.timeout": 1})
    rig.provider.hold("Hel")
    before = total(rig.controller)["cost_usd"]
    assert rig.agent("ci").start("1 " * 5000).error().code == 504
    assert total(rig.controller)["cost_usd"] - before >= Decimal("0.1")


@protocols("chat")
@pytest.mark.parametrize("context, tokens", [(None, 1048576), (200000, 200000)])
def test_a_pdf_that_nobody_counted_is_charged_the_whole_context(sandbox, protocol, context, tokens):
    changes = INPUT_ONLY | ({"models.0.context_tokens": context} if context else {})
    rig = start(sandbox, {"daily_usd": 50.0}, changes, protocol)
    rig.controller.credentials().set("model", "gpt-4o")
    rig.provider.reply("Hel", Cut())
    rig.agent("ci").start(user("Hi", document(PDF))).error()
    assert total(rig.controller)["cost_usd"] == Decimal(tokens) / 100000


# ---- Fallbacks ----


def start_with_fallback(sandbox, limits, main_price, spare_price, **main):
    def priced(output):
        return [{"match": "*", "input": 0.0, "output": output}]

    models = two_models({"prices": priced(spare_price)}, prices=priced(main_price), **main)
    rig = start(sandbox, limits, models | {"turns.skip_time": 3600})
    spare = sandbox.provider("anthropic")
    rig.controller.credentials("spare").point_at(spare)
    return rig, spare


def bring_down_main(rig, client, code=500):
    for _ in range(3):
        rig.provider.reply(HttpError(code, "No"))
        rig.agent(client).ask("Hi")


def test_a_spent_budget_is_no_outage_while_the_first_model_is_skipped(sandbox):
    rig, _ = start_with_fallback(sandbox, {"daily_usd": 1.0}, 100.0, 100.0)
    bring_down_main(rig, "ci")
    rig.reload({"ci": {"daily_usd": 0.001}})
    error = rig.agent("ci").start("Hi").error()
    assert error.code == 429 and error.retry_after_ms > 0
    assert "daily_usd" in refusal(rig, MESSAGES.request("Hi"))


def test_a_budget_that_a_cut_attempt_has_used_up_is_no_outage(sandbox):
    rig, spare = start_with_fallback(sandbox, {"daily_usd": 0.1}, 100.0, 100.0)
    rig.provider.reply(Cut())
    body = MESSAGES.request("Hi", thinking={"type": "adaptive"})
    assert "daily_usd" in refusal(rig, body) and not spare.requests


def test_a_budget_that_is_too_small_only_for_the_fallback_is_an_outage(sandbox):
    rig, spare = start_with_fallback(sandbox, {"daily_usd": 0.01}, 1.0, 1000.0)
    rig.provider.improvise = lambda request: [HttpError(500, "Broken")]
    assert rig.agent("ci").start("Hi").error().code == 503
    assert rig.http("ci").post(MESSAGES.request("Hi")).status == 503
    assert not spare.requests and total(rig.controller)["reserved_usd"] == 0


def test_skipping_a_model_is_no_way_round_its_budget(sandbox):
    rig, spare = start_with_fallback(sandbox, {}, 1.0, 1.0, daily_tokens=5000)
    bring_down_main(rig, "ci")
    rig.provider.reply("OK", usage=Usage(5000, 1))
    rig.agent("web").ask("Hi")
    assert rig.agent("ci").start("Hi").error().code == 429 and len(spare.requests) == 3


@pytest.mark.parametrize("code", [429, 500])
def test_one_clients_failures_move_no_other_client_to_the_fallback(sandbox, code):
    rig, spare = start_with_fallback(sandbox, {}, 1.0, 1.0)
    bring_down_main(rig, "ci", code)
    rig.agent("web").ask("Hi")
    rig.http("web").ask("Hi")
    assert (len(rig.provider.requests), len(spare.requests)) == (5, 3)


# ---- Waiting ----


def test_a_turn_waits_for_open_ones_in_order_and_holds_up_no_other_client(sandbox):
    rig = start(sandbox, {"daily_usd": 1.0}, OUTPUT_ONLY | {"models.0.concurrency": 2})
    reply = rig.provider.hold("Hel")
    first = rig.http("ci").stream(with_limit(MESSAGES, 10000))
    first.read_until("Hel")
    waiting = []
    for name in "one", "two", "three":
        body = MESSAGES.request(name, max_tokens=9000)
        waiting.append(rig.http("ci").send(body, conversation=name))
        assert becomes_true(rig.history("ci", name).exists)
    rig.http("web").ask("other")
    reply.finish()
    assert all(exchange.answer().text == "OK" for exchange in waiting)
    assert [(r.dialogue[-1][-1], r.max_tokens) for r in rig.provider.requests[1:]] == [
        ("other", 1024), ("one", 9000), ("two", 9000), ("three", 9000),
    ]


@pytest.mark.parametrize("limit, output_price", [(32000, 15.0), (128000, 25.0)])
def test_a_coding_session_is_not_starved_by_its_own_reservations(sandbox, limit, output_price):
    scale = output_price / 15
    main_price = {name: value * scale for name, value in PRICE.items() if name != "match"}
    side_price = {"match": "claude-haiku-*", "input": 1.0, "output": 5.0,
                  "cached_input": 0.1, "cache_write": 1.25}
    changes = {"models.0.prices": [side_price, main_price | {"match": "*"}],
               "models.0.aliases": ["claude-*"], "models.0.pass_model": True}
    rig = start(sandbox, {"daily_usd": 5.0}, changes)
    (rig.controller.dir / "secrets/main/model").unlink()
    client, spent, turns = rig.http("ci"), Decimal(0), 0
    while spent < 3.5:
        prompt = 50000 + 500 * turns
        cached = prompt - 500 if turns else 0
        usage = Usage(prompt, 1500, cached=cached, cache_write=prompt - cached - 10)
        reply = rig.provider.hold("Hel", usage=usage)
        body = MESSAGES.request("code " * (prompt * 4 // 5), tools=[MESSAGES.tool()],
                                max_tokens=limit, thinking={"type": "adaptive"},
                                cache_control={"type": "ephemeral"})
        main = client.stream(body, model="claude-opus-5")
        main.read_until("Hel")
        assert rig.provider.last.max_tokens >= 30000
        title = MESSAGES.request("A title?", max_tokens=32000)
        sides = [client.stream(title, model="claude-haiku-5") for _ in range(2)]
        assert all(side.answer().text == "OK" for side in sides)  # While the main turn is open.
        reply.finish()
        main.answer()
        for exchange in main, *sides:
            exchange.close()
        spent += cost_of(usage, main_price) + 2 * cost_of(Usage(), side_price)
        turns += 1
    assert turns > 30 and total(rig.controller)["cost_usd"] == spent


# ---- Crashes ----


@pytest.mark.parametrize("victim", ["master", "server", "job"])
def test_a_reservation_that_a_crash_cut_off_is_charged_once(sandbox, victim):
    rig = start(sandbox, {"daily_usd": 1.0}, OUTPUT_ONLY)
    rig.provider.hold("Hel")
    exchange = rig.http("ci").stream(with_limit(MESSAGES, 7000))
    exchange.read_until("Hel")
    if victim == "master":
        rig.controller.crash()
        assert becomes_true(lambda: total(rig.controller)["cost_usd"] == Decimal("0.7"))
        rig.start()
    elif victim == "server":
        rig.controller.kill_worker("server")
    else:
        rig.controller.kill(rig.controller.job_pids()[0])
        exchange.error()
    for left in 3000, 2995:
        rig.http("ci").post(with_limit(MESSAGES, 7000)).answer()
        assert rig.provider.last.max_tokens == left
        rig.restart()
    assert total(rig.controller)["cost_usd"] == Decimal("0.701")


def test_a_killed_log_worker_neither_loses_nor_doubles_a_charge(sandbox):
    rig = start(sandbox, {"daily_usd": 1.0}, OUTPUT_ONLY)
    reply = rig.provider.hold("Hel")
    exchange = rig.http("ci").stream(with_limit(MESSAGES, 7000))
    exchange.read_until("Hel")
    rig.controller.kill_worker("log")
    reply.finish()
    exchange.answer()
    spent = total(rig.controller)
    assert (spent["cost_usd"], spent["reserved_usd"]) == (Decimal("0.0005"), 0)


class GreedyProvider:
    """Uses each request's whole limit, and bills that however the call ends."""

    def __init__(self, provider, rng):
        self.billed = []
        self.may_answer = threading.Event()
        admit = provider.admit

        def bill(path, headers, raw):
            request, reply = admit(path, headers, raw)
            reply.usage = Usage(len(raw) // 4, request.max_tokens, cache_write=len(raw) // 4)
            self.billed.append(cost_of(reply.usage))
            self.may_answer.wait(DEADLINE)
            return request, reply

        provider.admit = bill
        provider.improvise = lambda request: ["Hel", Cut()] if rng.random() < 0.1 else ["Hel", "lo"]


@pytest.mark.parametrize("victims", ["", "job", "log", "server", "log job server log"])
def test_200_parallel_requests_spend_no_more_than_a_dollar(sandbox, victims):
    rng = random.Random(os.environ.get("TB_TEST_SEED", "") + victims)
    rig = start(sandbox, {"daily_usd": 1.0})
    provider = GreedyProvider(rig.provider, rng)
    client, agent, text = rig.http("ci"), rig.agent("ci"), "Some words. " * 100

    def ask(number, hangs_up, limit):
        """True if it was refused for the budget."""
        if number % 4 == 0:
            turn = agent.start(text, conversation=f"c{number}", options={"max_tokens": limit})
            with contextlib.suppress(AssertionError, grpc.RpcError):
                event = turn.next_event()
                (turn.hang_up if hangs_up else turn.ending)()
                return event.error.code == 429
            return False
        body = MESSAGES.request(text, max_tokens=limit, thinking={"type": "adaptive"})
        with contextlib.suppress(OSError, http.client.HTTPException):
            with contextlib.closing(client.stream(body)) as exchange:
                if not hangs_up:
                    exchange.finish()
                return exchange.status == 403
        return False

    with concurrent.futures.ThreadPoolExecutor(200) as pool:
        results = [pool.submit(ask, number, rng.random() < 0.3, rng.randrange(200, 2500))
                   for number in range(200)]
        calls = rng.randrange(1, 15)
        assert becomes_true(lambda: len(provider.billed) >= calls)
        for role in victims.split():
            if role == "job":
                rig.controller.kill(rig.controller.job_pids()[0])
            else:
                rig.controller.kill_worker(role)
            provider.may_answer.set()
        provider.may_answer.set()
    assert any([result.result() for result in results]) or "server" in victims
    while client.post(MESSAGES.request(text, max_tokens=8000)).status != 403:
        assert len(provider.billed) < 400
    rig.controller.quit()

    # A prompt that nobody counted is charged a token for each byte: more than was reserved.
    slack = len(provider.billed) * dollars(len(text), "cache_write")
    assert sum(provider.billed) <= min(1, total(rig.controller)["cost_usd"])
    assert total(rig.controller)["cost_usd"] <= 1 + slack
    assert total(rig.controller)["cost_usd"] > 0.99
    assert victims or sum(provider.billed) > 0.5
