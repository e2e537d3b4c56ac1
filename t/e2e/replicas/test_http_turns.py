"""Parallel HTTP turns of one session, at several replicas."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from fakes.script import HttpError, ToolCall
from harness.erasure import erase
from harness.http_api import HttpApi, every_protocol, protocols
from harness.replicas import LOST_RACE, WAITS, held, http_replicas, start_all, states
from harness.sandbox import model
from harness.waiting import becomes_true


@pytest.fixture
def pair(sandbox, protocol):
    return http_replicas(sandbox, protocol)


def assert_logged(api, exchanges):
    """Each has a number of its own, and its request can be put together from the pieces."""
    assert sorted(each.turn for each in exchanges) == list(range(1, len(exchanges) + 1))
    assert api.history("c").chain_breaks() == []
    for each in exchanges:
        assert api.logged_request("c", each.turn) == json.loads(each.sent)


def begin(api, text):
    reply = api.provider.hold("Hel")
    body = api.protocol.request(text, tools=[api.protocol.tool()])
    exchange = api.stream(body, conversation="c")
    exchange.read_until("Hel")
    return reply, exchange


def test_requests_that_lose_a_race_get_the_next_numbers(pair, protocol):
    with held(pair[0].controller.database, "c"):
        exchanges = [api.send(protocol.request(f"{side} {i}", system="Shared"), conversation="c")
                     for side, api in enumerate(pair) for i in range(2)]
        for api in pair:
            api.controller.log.wait(WAITS)
        assert not pair[0].provider.requests
    assert [each.answer().text for each in exchanges] == ["OK"] * 4
    assert len(pair[0].provider.requests) == 4
    assert pair[0].history("c").read().count(b"Shared") == 1
    assert_logged(pair[0], exchanges)


def test_a_large_request_that_loses_a_race_is_logged_whole(pair, protocol):
    a, b = pair
    a.provider.strict = False  # No model takes so long a prompt.
    first = a.post(protocol.request("Hi"), conversation="c")
    with held(a.controller.database, "c"):
        large = a.send(protocol.request("Hi", protocol.assistant("x" * (5 << 20)), "So"),
                       conversation="c")
        a.controller.log.wait(WAITS)
    assert large.answer().text == "OK" and len(a.provider.requests) == 2
    assert_logged(b, [first, large])


def test_a_request_that_is_given_up_after_a_lost_race_leaves_nothing(pair, protocol):
    api, database = pair[0], pair[0].controller.database
    with held(database, "c"):
        abandoned = api.send(protocol.request("abandoned"), conversation="c")
        api.controller.log.wait(WAITS)
        abandoned.close()
        assert becomes_true(lambda: database.value("SELECT count(*) FROM holds") == 1)
    assert_logged(api, [api.post(protocol.request("Hi"), conversation="c")])
    assert len(api.provider.requests) == 1


@protocols("messages", "responses")
def test_calls_and_endings_that_lose_a_race_are_logged_once(pair, protocol):
    a, b = pair
    reply, slow = begin(a, "slow")
    others = [b.post(protocol.request("before the call"), conversation="c")]
    reply.send(ToolCall("bash", {"command": "only once"}), "lo")
    slow.read_until('"lo"')
    assert len(a.controller.log.find(LOST_RACE)) == 1
    others.append(b.post(protocol.request("before the ending"), conversation="c"))
    reply.finish()
    assert len(slow.answer().calls) == 1
    assert len(a.controller.log.find(LOST_RACE)) == 2
    assert [len(record["tool_calls"]) for record in a.history("c").records()
            if "tool_calls" in record] == [1]
    assert len(a.provider.requests) == 3
    assert_logged(b, [slow, *others])


def test_a_fallback_that_loses_a_race_is_logged_once(sandbox, protocol):
    models = [model("main", fallbacks=["spare"]), model("main") | {"name": "spare"}]
    a, b = http_replicas(sandbox, protocol, changes={"models": models})
    reply = a.provider.hold()
    slow = a.send(protocol.request("slow"), conversation="c")
    assert becomes_true(lambda: a.provider.requests)
    other = b.post(protocol.request("other"), conversation="c")
    reply.send(HttpError(503))
    assert slow.answer().text == "OK" and a.controller.log.find(LOST_RACE)
    assert [event["turn"] for event in a.history("c").events("fallback")] == [1]
    assert_logged(a, [slow, other])


def test_no_busy_replica_starves_another(sandbox, protocol):
    apis = http_replicas(sandbox, protocol, 3)

    def ask(number):
        body = protocol.request(f"piece {number % 7}", protocol.assistant("So"), f"new {number}")
        exchange = apis[number % 3].post(body, conversation="c")
        assert exchange.answer().text == "OK"
        return exchange

    with ThreadPoolExecutor(12) as pool:
        exchanges = list(pool.map(ask, range(90)))
    assert sorted(each.turn for each in exchanges) == list(range(1, 91))
    assert len({request.raw for request in apis[0].provider.requests}) == 90
    assert len(apis[0].provider.requests) == 90 and len(apis[0].history("c").lines()) == 180
    assert sum(len(api.controller.log.find(LOST_RACE)) for api in apis) <= 180
    for each in exchanges[::15]:
        assert apis[0].logged_request("c", each.turn) == json.loads(each.sent)


@every_protocol
def test_an_answer_leads_to_its_conversation_at_any_replica(pair, protocol):
    history, exchanges = [], []
    for number in range(4):
        pair[0].provider.reply(f"This is the answer with the number {number}, and no other.")
        history.append(f"question {number}")
        exchanges.append(pair[number % 2].post(protocol.request(*history)))
        history += exchanges[-1].answer().messages
    assert [(each.conversation, each.turn) for each in exchanges] == [
        (exchanges[0].conversation, turn) for turn in (1, 2, 3, 4)]


@protocols("responses")
@pytest.mark.parametrize("conversation", [None, "c"])
def test_previous_response_id_works_at_any_replica_at_once(pair, protocol, conversation):
    expected, previous = [], {}
    for number in range(6):
        expected.append(protocol.user(f"question {number}"))
        body = protocol.request(expected[-1], **previous)
        response = pair[number % 2].post(body, conversation=conversation).json()
        assert pair[0].provider.last.body["input"] == expected
        expected += response["output"]
        previous = {"previous_response_id": response["id"]}


@protocols("responses")
def test_what_is_erased_elsewhere_cannot_be_referred_to(pair, protocol):
    a, b = pair
    first = a.post(protocol.request("secret"), conversation="c").json()
    erase(b.controller, "c")
    onward = protocol.request("More", previous_response_id=first["id"])
    assert a.post(onward, conversation="c").status in (400, 404)
    assert_logged(a, [a.post(protocol.request("secret"), conversation="c")])


def test_an_open_turn_does_not_go_on_in_the_log_that_follows_an_erasure(pair, protocol):
    a, b = pair
    reply, slow = begin(a, "secret")
    erase(b.controller, "c")
    fresh = b.post(protocol.request("afresh"), conversation="c")
    reply.finish("lo")
    assert "erased" in slow.error()["message"]
    assert a.history("c").outline() == ["request", "assistant"]
    assert_logged(a, [fresh])


def test_a_turn_is_open_for_as_long_as_its_replica_runs(pair):
    a, b = pair
    begin(a, "at a")
    reply, at_b = begin(b, "at b")
    assert states(a.controller, "c") == states(b.controller, "c") == ["open", "open"]
    a.controller.crash()
    assert becomes_true(lambda: states(b.controller, "c") == ["cut_off", "open"])
    a.start()
    reply.finish("lo")
    at_b.answer()
    assert states(a.controller, "c") == ["cut_off", "answered"]


def test_requests_get_503_while_the_database_is_away_but_an_answer_is_kept(sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    api.controller.use_database(sandbox.database())
    cable = sandbox.cable(api.controller)
    start_all([api.controller])
    api.controller.log.allow("database")
    turns = [begin(api, text) for text in ("one", "two")]
    cable.cut()
    for reply, _ in turns:
        reply.finish("lo")
    api.controller.log.wait("an append found the database away")
    body = protocol.request("Hi", protocol.assistant("An answer from some earlier turn."), "More")
    for conversation in ("c", "new", None):
        refused = api.post(body, conversation=conversation)
        assert refused.status == 503 and "database" in refused.error()["message"]
    assert len(api.provider.requests) == 2

    cable.mend()
    assert [exchange.answer().text for _, exchange in turns] == ["Hello"] * 2
    assert_logged(api, [exchange for _, exchange in turns])
