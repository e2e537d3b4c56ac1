"""Budgets hold across replicas, and are not wasted."""

import concurrent.futures
import contextlib
import threading
from decimal import Decimal

import pytest

from fakes import DEADLINE
from fakes.script import Usage
from harness.client_replicas import client_replicas, start_all
from harness.figures import model_status
from harness.http_protocols import PROTOCOLS
from harness.spending import not_near_midnight, total
from harness.waiting import becomes_true

pytestmark = not_near_midnight

MESSAGES = PROTOCOLS["messages"]
# A dollar buys 10,000 tokens of output, and a prompt is free.
PRICES = {"models.0.prices": [{"match": "*", "input": 0.0, "output": 100.0}]}
A_DOLLAR = {"daily_usd": 1.0}


def ask(rig, limit, text="Hi"):
    return rig.http("ci").post(MESSAGES.request(text, max_tokens=limit))


def spend(rig, tokens):
    rig.provider.reply("OK", usage=Usage(output=tokens))
    ask(rig, tokens).answer()


def hold(rig, limit, used):
    """A turn that has reserved `limit` tokens, and uses `used` once its reply is finished."""
    reply = rig.provider.hold("Hel", usage=Usage(output=used))
    exchange = rig.http("ci").stream(MESSAGES.request("Hi", max_tokens=limit))
    exchange.read_until("Hel")
    return exchange, reply


def shows(rig, spent, reserved=0.0):
    def is_shown():
        figures = rig.figures("ci")
        return (figures["spent_usd"]["day"], figures["reserved_usd"]) == (spent, reserved)
    return becomes_true(is_shown)


@pytest.mark.parametrize("setting", ["daily_usd", "monthly_usd"])
def test_a_replica_learns_at_once_what_another_has_spent(sandbox, setting):
    a, b = start_all(client_replicas(sandbox, 2, {setting: 1.0}, PRICES))
    spend(a, 9000)
    b.provider.reply("OK", usage=Usage(output=1000))
    ask(b, 5000).answer()
    assert b.provider.last.max_tokens == 1000
    b.controller.log.wait(f"has passed 80% of its {setting}")
    refused = ask(a, 100)
    assert refused.status == 403 and "it has spent $1.00" in refused.error()["message"]
    assert len(a.provider.requests) == 2


def test_racing_replicas_spend_the_whole_budget_and_no_more(sandbox):
    rigs = start_all(client_replicas(sandbox, 3, A_DOLLAR, PRICES))
    for _ in range(36):
        rigs[0].provider.reply("OK", usage=Usage(output=500))
    gate = threading.Barrier(12)

    def race(rig):
        gate.wait(DEADLINE)
        return [ask(rig, 500).status for _ in range(3)]

    with concurrent.futures.ThreadPoolExecutor(12) as pool:
        statuses = sorted(sum(pool.map(race, rigs * 4), []))
    assert statuses == [200] * 20 + [403] * 16
    assert [request.max_tokens for request in rigs[0].provider.requests] == [500] * 20
    for _ in range(16):  # The fake wants each of its replies to be used.
        rigs[0].http("web").ask("Hi")


def test_a_turn_waits_for_another_replicas_reservation(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, A_DOLLAR, PRICES))
    exchange, reply = hold(a, 9000, used=10)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(ask, b, 5000)
        assert becomes_true(lambda: b.figures("ci")["turns"]["open"] == 1) and shows(b, 0, 0.9)
        assert total(b.controller)["reserved_usd"] == Decimal("0.9")
        reply.finish()
        exchange.answer()
        waiting.result(DEADLINE).answer()
    assert [request.max_tokens for request in a.provider.requests] == [9000, 5000]


def test_a_reservation_that_has_just_settled_elsewhere_lowers_no_limit(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, A_DOLLAR, PRICES))
    exchange, reply = hold(a, 5000, used=10)
    assert shows(b, 0, 0.5)
    reply.finish()
    exchange.answer()
    ask(b, 9000).answer()
    assert b.provider.last.max_tokens == 9000


def test_a_dead_replicas_reservation_counts_as_spent(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, A_DOLLAR, PRICES))
    hold(a, 9000, used=10)
    a.controller.crash()
    ask(b, 5000).answer()
    assert b.provider.last.max_tokens == 1000
    report = total(b.controller)
    assert (report["estimated_usd"], report["reserved_usd"]) == (Decimal("0.9"), 0)


def test_a_replica_that_was_cut_off_settles_its_reservation(sandbox):
    a, b = client_replicas(sandbox, 2, A_DOLLAR, PRICES)
    cable = sandbox.cable(a.controller)
    start_all([a, b])
    a.controller.log.expect("database")
    exchange, reply = hold(a, 9990, used=10)
    cable.cut()
    assert shows(b, 0.999) and ask(b, 5000).status == 403
    reply.finish()
    cable.mend()
    exchange.answer()
    ask(b, 9000).answer()
    assert b.provider.last.max_tokens == 9000 and total(b.controller)["estimated_usd"] == 0


@pytest.mark.parametrize("fault", ["connection", "worker"])
def test_a_change_whose_reply_is_lost_counts_once(sandbox, fault):
    [rig] = client_replicas(sandbox, 1, A_DOLLAR | {"concurrency": 1}, PRICES)
    cable, database = sandbox.cable(rig.controller), rig.controller.database
    rig.start().controller.log.expect("database")
    exchange, reply = hold(rig, 9000, used=700)
    blocker = database.connect()
    blocker.cursor().execute("BEGIN; LOCK TABLE model_tokens IN SHARE MODE")
    reply.finish()
    assert becomes_true(lambda: database.value(
        "SELECT count(*) FROM pg_locks WHERE relation = 'model_tokens'::regclass AND NOT granted"))
    cable.silence_replies()
    blocker.close()
    assert becomes_true(lambda: database.value("SELECT count(*) FROM model_tokens"))
    if fault == "worker":
        rig.controller.kill(rig.controller.worker_pid("log"))
    cable.cut()
    cable.mend()
    exchange.answer()
    spend(rig, 300)
    assert database.query("SELECT sum(attempts), sum(output_tokens) FROM spending") == [(2, 1000)]
    assert database.value("SELECT sum(tokens) FROM model_tokens") == 1000 + 2 * Usage().input
    assert database.value("SELECT count(*) FROM reservations") == 0 and shows(rig, 0.1)


def test_a_models_tokens_add_up_over_replicas(sandbox):
    a, b, late = client_replicas(sandbox, 3, {}, {"models.0.daily_tokens": 1000})
    start_all([a, b])
    for rig in a, b, a:
        rig.provider.reply("OK", usage=Usage(input=100, output=300))
        rig.agent("web").ask("Hi")
    for rig in a, b, late.start():
        assert becomes_true(lambda: model_status(rig.controller)["budget"]["used_tokens"] == 1200)
        assert "has used 1200 tokens today" in rig.agent("web").start("Hi").error().message
    assert len(a.provider.requests) == 3


def test_old_rows_are_merged_and_no_total_changes(sandbox):
    [rig] = start_all(client_replicas(sandbox, 1, A_DOLLAR, PRICES))
    database = rig.controller.database
    spend(rig, 100)
    rig.restart()
    spend(rig, 200)
    hold(rig, 400, used=1)
    rig.controller.crash()
    assert becomes_true(lambda: not database.live_replicas())
    before = total(rig.controller)
    database.query("UPDATE spending SET day = day - 5;"
                   "UPDATE writers SET session = NULL, seen_ms = 0; SELECT tidy_limits(4, 9, 9)")
    assert database.query("SELECT writer, attempts FROM spending ORDER BY day") == [(0, 2), (0, 1)]
    assert database.query("SELECT id FROM writers") == [(0,)]
    assert total(rig.controller) == before and before["cost_usd"] == Decimal("0.07")


@pytest.mark.parametrize("most_sums, budget_days, kept", [(20, 2, 10), (9, 2, 4), (2, 6, 6)])
def test_the_earliest_days_become_one_sum(sandbox, most_sums, budget_days, kept):
    [replica] = sandbox.replicas(1)
    database = replica.database
    database.create_tables()
    database.query("INSERT INTO spending SELECT client, day, 'main', 0, 0, 0, 9, 1, 2, 3, 4, 5, 6, "
                   "8, 7 FROM unnest('{ci,web}'::text[]) AS client, generate_series(1, 10) AS day")
    before = total(replica)
    for _ in range(2):
        database.query("SELECT tidy_limits(4, %s, %s)", most_sums, budget_days)
        days = database.query("SELECT day FROM spending WHERE client = 'ci' ORDER BY day")
        assert [day for day, in days] == [0] * (kept < 10) + list(range(11 - kept, 11))
        assert total(replica) == before


def test_an_answer_and_its_cost_are_one_commit(sandbox):
    [rig] = start_all(client_replicas(sandbox, 1, {}, PRICES))
    is_one_commit = ("SELECT lines.xmin = spending.xmin AND lines.xmin = model_tokens.xmin "
                     "FROM lines, spending, model_tokens ORDER BY log DESC, number DESC LIMIT 1")
    # A charge waits only briefly for its append, so on a busy machine one may go alone.
    database = rig.controller.database
    assert becomes_true(lambda: ask(rig, 10).answer() and database.value(is_one_commit))


def test_a_turn_does_not_go_out_while_its_reservation_cannot_be_stored(sandbox):
    [rig] = start_all(client_replicas(sandbox, 1, A_DOLLAR, PRICES))
    database = rig.controller.database
    rig.controller.log.allow("spending cannot be stored|until spending can be stored")
    database.query("ALTER TABLE reservations ADD CONSTRAINT broken CHECK (false)")
    assert ask(rig, 10000).status == 503 and not rig.provider.requests
    assert rig.agent("web").ask("Hi") == "OK"
    database.query("ALTER TABLE reservations DROP CONSTRAINT broken")
    spend(rig, 10000)
    assert rig.provider.last.max_tokens == 10000 and total(rig.controller)["attempts"] == 2


def test_a_reservation_that_finds_the_database_away_soon_fails_with_503(sandbox):
    [rig] = client_replicas(sandbox, 1, A_DOLLAR, PRICES)
    cable, database = sandbox.cable(rig.controller), rig.controller.database
    rig.start().controller.log.expect("database")
    database.query(
        "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql "
        "AS $$BEGIN PERFORM pg_advisory_xact_lock(TG_RELID::integer, 0); RETURN NEW; END$$; "
        "CREATE TRIGGER slow BEFORE INSERT ON reservations FOR EACH ROW EXECUTE FUNCTION linger()")
    with contextlib.closing(database.connect()) as blocker:
        blocker.cursor().execute("SELECT pg_advisory_lock('reservations'::regclass::integer, 0)")
        turn = rig.agent("ci").start("Hi")
        assert becomes_true(lambda: database.query(
            "SELECT pid FROM pg_locks WHERE classid = 'reservations'::regclass AND NOT granted"))
        cable.cut()
        error = turn.error()
    assert error.code == 503 and "database" in error.message and not rig.provider.requests
    mark = rig.controller.log.mark()
    cable.mend()
    rig.controller.log.wait("connected to the database", mark)
    assert rig.agent("ci").start().text() == "OK"
    assert rig.provider.last.dialogue == [("user", "Hi")]


def test_what_a_replica_with_a_fast_clock_has_just_spent_counts_as_todays(sandbox):
    a, b = start_all(client_replicas(sandbox, 2, A_DOLLAR, PRICES))
    spend(a, 9000)
    a.controller.database.query("UPDATE spending SET day = day + 400")
    ask(b, 5000).answer()
    assert b.provider.last.max_tokens == 1000
