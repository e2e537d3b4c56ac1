"""Prices, each attempt's cost in the log, and `tightbeam usage`."""

import datetime
import itertools
import json
import shutil
from decimal import Decimal

import pytest

from fakes.script import Cut, HttpError, Usage
from harness import ROOT
from harness.clients import ClientsRig
from harness.fallbacks import two_models
from harness.http_api import every_protocol, point_at, protocols
from harness.http_protocols import PROTOCOLS
from harness.spending import PRICE, PRICED, cost_of, dollars, total, usage_report
from harness.waiting import becomes_true

SPARE_PRICE = PRICE | {"input": 1.1, "output": 4.4, "cached_input": 0.275, "cache_write": 1.375}


def counts(protocol, **fields):
    """Gemini reports no cache writes."""
    return Usage(**fields | ({"cache_write": 0} if protocol.name == "gemini" else {}))


def costs(history):
    return [Decimal(str(line["cost_usd"])) for line in history.records() if "cost_usd" in line]


@every_protocol
def test_usage_is_the_sum_of_the_providers_counts(sandbox, protocol):
    models = two_models(spare={"prices": [SPARE_PRICE]}, prices=[PRICE])
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 50.0}, "web": {}}, models, protocol).start()
    other = PROTOCOLS["chat" if protocol.name == "messages" else "messages"]
    ways = [
        lambda client: rig.agent(client).ask("Hi"),
        lambda client: rig.http(client).ask("Hi"),
        lambda client: rig.http(client).ask("Hi", stream=True),
        lambda client: rig.http(client, other).ask("Hi", stream=True),
    ]
    expected = dict.fromkeys(itertools.product(["ci", "web"], ["main", "spare"]), Decimal(0))
    for number, ask in enumerate(ways, 1):
        for client, model in expected:
            usage = counts(protocol, input=9001 * number, output=307 * number, cached=5003,
                           cache_write=1009 * number, reasoning=11)
            if model == "spare":
                rig.provider.reply(HttpError(503, "Down"))
            rig.provider.reply("OK", usage=usage)
            ask(client)
            expected[client, model] += cost_of(usage, PRICE if model == "main" else SPARE_PRICE)

    def check():
        for position, by in enumerate(["client", "model"]):
            rows = usage_report(rig.controller, "--by", by)["rows"]
            assert {row[by]: row["cost_usd"] for row in rows} == {
                name: sum(cost for key, cost in expected.items() if key[position] == name)
                for name in {key[position] for key in expected}
            }
        assert total(rig.controller)["attempts"] == 16
        assert total(rig.controller)["estimated_usd"] == 0

    check()
    rig.controller.quit()
    check()
    logs = [log for client in ("ci", "web") for log in rig.controller.histories(client).values()]
    lines = [json.loads(line, parse_float=Decimal) for log in logs for line in log.lines()]
    assert sum(line.get("cost_usd", 0) for line in lines) == sum(expected.values())


@every_protocol
@pytest.mark.parametrize("way", ["grpc", "http"])
@pytest.mark.parametrize("how", ["hang-up", "cut"])
def test_a_cut_off_turn_is_charged_all_that_it_may_have_cost(sandbox, protocol, way, how):
    changes = PRICED | {"models.0.max_tokens": 1000}
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 5.0}}, changes, protocol).start()
    # Gemini tells of its cache only at the end.
    usage = Usage(90, 1) if protocol.name == "gemini" else Usage(90, 1, cached=40, cache_write=20)
    reply = rig.provider.hold("Hel", usage=usage)
    if way == "grpc":
        turn = rig.agent("ci").start("Hi", options={"stop_sequences": ["END"]})
        turn.next_delta()
        hang_up = turn.hang_up
    else:
        thinking = {"thinking": {"type": "adaptive"}} if protocol.name == "messages" else {}
        rig.provider.strict = False
        body = protocol.request("Hi", **thinking)
        if protocol.name == "chat":
            body["reasoning_effort"] = "low"
        exchange = rig.http("ci").stream(body, conversation="default")
        exchange.read_until("Hel")
        hang_up = exchange.close
    if how == "cut":
        reply.send(Cut())
    else:
        hang_up()
        reply.wait_hang_up()
    assert becomes_true(lambda: costs(rig.history("ci")) and total(rig.controller)["attempts"])

    spent = total(rig.controller)
    assert costs(rig.history("ci")) == [spent["cost_usd"]] and spent["reserved_usd"] == 0
    if spent["input_tokens"]:  # The provider counts the prompt first.
        assert spent["cost_usd"] == cost_of(Usage(**vars(usage) | {"output": 1000}))
    else:
        assert protocol.name != "messages"
        prompt = spent["estimated_tokens"] - 1000
        assert 0 < prompt < 180
        assert spent["cost_usd"] == dollars(prompt, "cache_write") + dollars(1000, "output")


@pytest.mark.parametrize("limits, output", [({}, 100), ({"daily_usd": 5.0}, 300 + 256)])
def test_plain_text_that_is_cut_off_is_charged_by_its_size(sandbox, limits, output):
    rig = ClientsRig(sandbox, {"ci": limits}, PRICED).start()
    rig.controller.credentials().set("model", "claude-sonnet-4-5")
    rig.provider.strict = False
    reply = rig.provider.hold("x" * 300, usage=Usage(input=9000, cached=8000))
    exchange = rig.http("ci").stream(rig.api.protocol.request("Hi", max_tokens=64000))
    exchange.read_until("xxx")
    exchange.close()
    reply.wait_hang_up()
    assert becomes_true(lambda: total(rig.controller)["attempts"])
    assert total(rig.controller)["cost_usd"] == cost_of(Usage(9000, output, cached=8000))


def test_a_provider_that_cannot_be_reached_costs_nothing(sandbox):
    rig = ClientsRig(sandbox, {"ci": {"daily_usd": 5.0}}, PRICED).start()
    rig.provider.close()
    assert rig.agent("ci").start("Hi").error().code == 502
    assert rig.http("ci").post(rig.api.protocol.request("Hi")).status == 503
    assert set(total(rig.controller).values()) == {0}


def test_a_write_to_the_one_hour_cache_has_its_own_price(sandbox):
    changes = {"models.0.prices": [PRICE | {"cache_write_1h": 7.0}]}
    rig = ClientsRig(sandbox, {"ci": {}}, changes).start()
    usage = {"input_tokens": 10, "output_tokens": 1, "cache_creation_input_tokens": 3000,
             "cache_creation": {"ephemeral_5m_input_tokens": 1000,
                                "ephemeral_1h_input_tokens": 2000}}
    answer = {"type": "message", "role": "assistant", "stop_reason": "end_turn", "usage": usage,
              "content": [{"type": "text", "text": "OK"}]}
    rig.provider.reply(HttpError(200, body=json.dumps(answer).encode()))
    rig.http("ci").ask("Hi")
    rest = cost_of(Usage(1010, 1, cache_write=1000))
    assert total(rig.controller)["cost_usd"] == rest + Decimal("0.014")


def test_the_price_is_that_of_the_name_that_the_provider_is_sent(sandbox):
    prices = [SPARE_PRICE | {"match": "claude-haiku-*"}, PRICE | {"match": "claude-sonnet-*"}]
    changes = {"models.0.prices": prices, "models.0.aliases": ["claude-*"],
               "models.0.pass_model": True}
    rig = ClientsRig(sandbox, {"ci": {}}, changes).start()
    rig.provider.strict = False
    rig.controller.credentials().set("model", "claude-sonnet-5")
    rig.http("ci").ask("Hi", model="claude-haiku-5", conversation="c")
    (rig.controller.dir / "secrets/main/model").unlink()
    rig.http("ci").ask("Hi", model="claude-haiku-5", conversation="c")
    rig.http("ci").ask("Hi", model="claude-opus-5", conversation="c")

    answers = [line for line in rig.history("ci", "c").records() if "provider_model" in line]
    assert [line["provider_model"] for line in answers] == [
        "claude-sonnet-5", "claude-haiku-5", "claude-opus-5",
    ]
    assert costs(rig.history("ci", "c")) == [cost_of(Usage()), cost_of(Usage(), SPARE_PRICE)]
    assert total(rig.controller)["unpriced_attempts"] == 1
    assert "no price, which USD leaves out: 1" in rig.controller.command("usage").stdout


@protocols("chat")
def test_the_log_and_status_name_who_answered_after_the_directory_changes(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}}).start()
    agent, second = rig.agent("ci"), sandbox.provider("openai")
    agent.ask("one")
    point_at(rig.controller.credentials(), second, protocol)
    agent.ask("two")

    answers = [line for line in rig.history("ci").records() if line.get("role") == "assistant"]
    assert [(line["provider"], line["provider_model"]) for line in answers] == [
        ("anthropic", rig.provider.last.model), ("openai", second.last.model),
    ]
    assert len(rig.provider.requests) == len(second.requests) == 1
    [model] = json.loads(rig.controller.command("status", "--json").stdout)["models"]
    assert model["last_answer"] == {"provider": "openai", "model": second.last.model}
    assert second.last.model in rig.controller.command("status").stdout


@pytest.mark.parametrize("prices, complaint", [
    (3.0, "prices must be a list"),
    ([{"match": "*", "input": 3.0}], "entry 1: output must be a number of dollars"),
    ([PRICE | {"input": "3"}], "input must be a number of dollars"),
    ([PRICE | {"output": -1}], "output must be a number of dollars"),
    ([PRICE | {"cache_read": 1}], '"cache_read" is unknown'),
    ([{"input": 1, "output": 1}], "match must be a string"),
    ([PRICE, PRICE | {"match": "claude-*"}], 'entry 2: it is never used, since "*" matches first'),
    ([{"tool": "web_search*"}], "per_request must be"),
])
def test_a_wrong_price_is_refused(sandbox, provider, prices, complaint):
    done = sandbox.controller(provider, {"models.0.prices": prices}).command("-t")
    assert done.returncode == 1 and complaint in done.stderr and ".conf:" in done.stderr


def test_the_check_says_what_a_models_zero_means(sandbox, provider):
    done = sandbox.controller(provider, {"models.0.daily_tokens": 0}).command("-t")
    assert done.returncode == 0
    assert 'daily_tokens = 0 means that model "main" has no budget' in done.stderr


@pytest.fixture
def stored(sandbox, provider):
    controller = sandbox.controller(provider)
    (controller.dir / "log").mkdir(exist_ok=True)
    shutil.copy(ROOT / "t/samples/v1/spending.jsonl", controller.dir / "log")
    return controller


@pytest.mark.files_only
def test_the_stored_sample_adds_up(stored):
    def costs_by(*options):
        rows = usage_report(stored, *options)["rows"]
        return {next(iter(row.values())): str(row["cost_usd"]) for row in rows}

    assert costs_by() == {"ci": "1.515471", "web": "0.25"}
    assert costs_by("--by", "day") == {"2026-01-30": "1.75", "2026-01-31": "0.015471"}
    assert costs_by("--by", "model", "--since", "2026-01-31") == {"main": "0.015471"}
    assert costs_by("--since", "2026-02-01") == {}
    before = total(stored)
    stored.start().agent().ask("Hi")
    stored.quit()
    assert total(stored)["cost_usd"] == before["cost_usd"]
    assert total(stored)["attempts"] == before["attempts"] + 1


@pytest.mark.files_only
def test_a_torn_line_is_left_out_and_a_damaged_one_is_named(stored):
    path = stored.dir / "log/spending.jsonl"
    whole, before = path.read_bytes(), total(stored)
    path.write_bytes(b"\xef\xbb\xbf" + whole.replace(b"\n", b"\r\n") + b'{"v":1,"event":"spe')
    assert total(stored) == before
    path.write_bytes(whole + b'{"v":1,"ev\nj\x01u\nnk\n')
    assert total(stored) == before
    path.write_bytes(whole + b'oops\n{"v":1,"ev')
    assert "spending.jsonl:7: the line is damaged" in stored.command("usage").stderr
    path.write_bytes(whole.replace(b"1500000000", b"1.5.0"))
    done = stored.command("usage")
    assert done.returncode == 1 and "spending.jsonl:1: the line is damaged" in done.stderr


@pytest.mark.files_only
def test_the_earliest_days_are_merged_once_there_are_too_many_sums(stored):
    first, clients = datetime.date(2025, 1, 1), 500
    days = [str(first + datetime.timedelta(number)) for number in range(203)]
    path = stored.dir / "log/spending.jsonl"
    path.write_text("".join(
        f'{{"v":1,"event":"sum","day":"{day}","client":"c{client}","model":"main",'
        '"cost_nano_usd":1000000000}\n' for day in days for client in range(clients)
    ))
    stored.start().agent().ask("Hi")
    stored.quit()
    rows = usage_report(stored, "--by", "day")["rows"]
    assert [(row["day"], row["cost_usd"]) for row in rows[:-1]] == [
        ("(earlier)", 4 * clients), *((day, clients) for day in days[4:]),
    ]
    assert f"before {days[4]} are kept only" in stored.command("usage", "--since", days[3]).stderr
    assert not stored.command("usage", "--since", days[4]).stderr


@pytest.mark.parametrize(
    "options", [["--by", "week"], ["--since", "2026-02-30"], ["--since", "1/2/26"]]
)
def test_a_wrong_option_is_named(stored, options):
    done = stored.command("usage", *options)
    assert done.returncode == 2 and f'{options[0]} cannot be "{options[1]}"' in done.stderr
