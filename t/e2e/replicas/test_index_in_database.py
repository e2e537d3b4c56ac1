"""The index that replicas share: it finds what SQLite's finds, and has each line once."""

import json
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

from harness.console import Console
from harness.lists import found, listed, names
from harness.waiting import becomes_true

PIECES = [
    "rm", "RM", "-rf", "/", "|", "&&", "$HOME", "a", "b", "Café", "cafe\u0301", "\u0301", "Straße",
    "STRASSE", "İı", "привет", "数据库", "删", "パスワード", "비밀번호를", "नमस्ते",
    "สวัสดี", "مرحبا", "🚀", "👩\u200d💻",
    "\0", '"', "'", "\\", "%", "_", "{1,2}", "\x1b[31m", "\ufeff", "\ue000", "\t\n",
    "x" * 127, "x" * 128, "x" * 5000, "x" * 127 + "é", "x" * 127 + "я", "NOT", "*", "0", "١٢",
]


def line(text, minutes=0):
    ts = (datetime(2026, 1, 1) + timedelta(minutes=minutes)).isoformat() + "Z"
    record = {"ts": ts, "role": "user", "content": [{"type": "text", "text": text}]}
    return json.dumps(record).encode() + b"\n"


def ask(console, name, **members):
    """Asks until the index is built."""
    answers = []
    assert becomes_true(
        lambda: answers.append(console.query(name, **members)) or answers[-1]["complete"])
    return answers[-1]


def all_matches(console, **members):
    matches, after = [], ""
    while after is not None:
        page = ask(console, "search", after=after, **members)
        matches, after = matches + page["matches"], page["next"]
    return matches


@pytest.fixture
def both(sandbox):
    """The consoles of an instance on files, and of one on a database."""
    on_files, on_database = sandbox.replicas(2)
    on_files.database = None
    on_files.configure({"history.postgres_file": None})
    return [Console(sandbox, on_files), Console(sandbox, on_database)]


def fill(consoles, logs):
    for console in consoles:
        for name, lines in logs.items():
            console.instance.history(name).write(b"".join(lines))
        console.instance.start()


def test_both_stores_find_the_same_in_any_text(both):
    rng = random.Random(21)

    def text(most):
        return "".join(rng.choice(PIECES) + rng.choice(["", " "]) for _ in range(most))

    texts = [text(rng.randint(1, 25)) for _ in range(120)]
    texts.append(" ".join(f"w{n}" for n in range(110_000)) + " rm -rf")  # Too many for terms.
    fill(both, {f"c{n}": [line(texts[i], i) for i in range(n, len(texts), 3)] for n in range(3)})
    assert ask(both[0], "conversations") == ask(both[1], "conversations")
    searches = [*PIECES, *(text(2) for _ in range(60)), "w109999 rm", "w5 w7"]
    searches += [each[3:30] for each in texts[:40]]
    hits = 0
    for search in searches:
        ours, theirs = (
            console.send("POST", "/api/query/search", {"text": search[:300], "limit": 1000})
            for console in both)
        assert (ours.status, ours.json) == (theirs.status, theirs.json), search
        hits += bool(ours.json.get("matches"))
    assert hits > len(searches) / 2


def test_both_stores_page_alike_through_common_and_rare_words(both):
    """Each is found in another way: among the newest, by its term, or one period at a time."""
    def text(n):
        return f"all {'few' * (n % 150 == 0)} {'many' * (n % 5 != 0)} {'x y' if n % 90 else 'y x'}"

    fill(both, {f"c{c}": [line(text(n), n / 7) for n in range(c, 3300, 2)] for c in range(2)})
    for members in [
        {"text": "all", "limit": 700}, {"text": "many", "limit": 1000}, {"text": "few", "limit": 5},
        {"text": "y x", "limit": 7}, {"text": "y x", "since": "2026-01-01T02:03:00Z"},
        {"text": "few", "conversation": "c0"},
    ]:
        assert all_matches(both[0], **members) == all_matches(both[1], **members) != [], members


def test_a_turn_at_one_replica_is_found_at_once_at_any_and_with_none(sandbox, provider):
    replicas = sandbox.replicas(3, provider)
    consoles = [Console(sandbox, replica) for replica in replicas]
    agents = [replica.start().agent() for replica in replicas]
    with ThreadPoolExecutor() as threads:
        for count in range(1, 7):
            agents[count % 3].ask(f"A zebra {count}", conversation=f"c{count % 2}")
            for page in threads.map(lambda each: each.query("search", text="zebra"), consoles):
                assert page["complete"] and [m["snippet"] for m in page["matches"]] == [
                    f"A zebra {n}" for n in range(count, 0, -1)]
    agents[0].ask("The last zebra", conversation="c0")
    for replica in replicas:
        replica.crash()
    assert len(found(replicas[1], "zebra")) == 7
    assert [row["turns"] for row in listed(replicas[2])] == [4, 3]


def test_indexers_that_race_or_are_stopped_add_each_line_once(sandbox):
    replicas = sandbox.replicas(3)
    consoles = [Console(sandbox, replica) for replica in replicas]
    database = replicas[0].database
    lines = [line(f"zebra {n} " + "." * 4000, n) for n in range(900)]
    replicas[0].history("c").write(b"".join(lines))
    stopped = [replica.start().worker_pid("query") for replica in replicas][0]
    blocker = database.connect()
    blocker.cursor().execute("BEGIN; LOCK index_items IN SHARE MODE")
    waiting = ("SELECT count(*) FROM pg_locks WHERE NOT granted "
               "AND relation = 'index_items'::regclass")
    with ThreadPoolExecutor() as threads:
        first = threads.submit(all_matches, consoles[0], text="zebra", limit=1000)
        assert becomes_true(lambda: database.value(waiting) == 1)
        os.kill(stopped, signal.SIGSTOP)  # In the middle of storing a batch.
        try:
            blocker.close()
            others = list(threads.map(
                lambda console: all_matches(console, text="zebra", limit=1000), consoles[1:]))
        finally:
            os.kill(stopped, signal.SIGCONT)
        assert first.result() == others[0] == others[1]
    assert len(others[0]) == database.value("SELECT count(*) FROM index_items") == 900


@pytest.mark.parametrize("statement", [
    "TRUNCATE index_logs CASCADE", "DELETE FROM index_logs", "DROP TABLE index_logs CASCADE",
    "DROP TABLE index_items", "UPDATE logs SET id = DEFAULT"])
def test_an_index_that_is_lost_is_built_again(sandbox, statement):
    [replica] = sandbox.replicas(1)
    replica.history("c").write(line("A zebra"))
    before = found(replica, "zebra")
    replica.database.query(statement)
    assert found(replica, "zebra") == before != []


def test_a_logs_rows_of_the_index_go_with_it(sandbox):
    [replica] = sandbox.replicas(1)
    for name, text in ("a", "A zebra"), ("b", "A quagga"):
        replica.history(name).write(line(text))
    assert len(listed(replica)) == 2
    replica.database.query("DELETE FROM logs WHERE name = 'a'")
    for table in "index_logs", "index_items", "index_keys":
        assert replica.database.value(f"SELECT count(*) FROM {table}") == 1
    assert names(listed(replica)) == ["b"]
    assert replica.database.value("SELECT count(*) FROM unindexed_changes") == 0


def test_a_command_that_cannot_write_says_what_it_lacks(sandbox):
    [replica] = sandbox.replicas(1)
    database = replica.database
    replica.history("a").write(line("A zebra"))
    assert names(found(replica, "zebra")) == ["a"]
    replica.use_database(
        database, options=f"'-csearch_path={database.schema} -cdefault_transaction_read_only=on'")
    assert names(found(replica, "zebra")) == ["a"]
    replica.history("b").write(line("Another zebra"))
    done = replica.command("search", "zebra")
    assert done.returncode == 1 and "read-only" in done.stderr and "A zebra" in done.stdout


def test_one_replica_at_a_time_indexes_unasked(sandbox):
    [replica] = sandbox.replicas(1)
    replica.history("a").write(line("A zebra"))

    def gets_work(indexer):
        return replica.database.value("SELECT index_choose(%s, 60000, 10)", indexer) != []

    assert [gets_work(indexer) for indexer in (1, 2, 1)] == [True, False, True]
    replica.database.query("UPDATE background_indexer SET until_ms = now_ms() - 1")
    assert [gets_work(indexer) for indexer in (2, 1)] == [True, False]
    assert names(found(replica, "zebra")) == ["a"]


def test_no_list_reads_the_whole_index(sandbox):
    count = int(os.environ.get("TB_TEST_INDEX_LOGS", 3000))
    [replica] = sandbox.replicas(1)
    database = replica.database
    database.create_tables()
    database.query("""
        INSERT INTO logs (name, lines, bytes)
        SELECT CASE WHEN n = 7 THEN 'rare/' ELSE '' END || 'c' || n, 2, 300
        FROM generate_series(1, %s) AS n;
        INSERT INTO lines SELECT id, number, 0, convert_to(json_strip_nulls(json_build_object(
            'ts', to_char(timestamp '2026-01-01' + id * interval '1 s', 'YYYY-MM-DD"T"HH24:MI:SSZ'),
            'event', CASE WHEN number = 1 THEN 'turn' END, 'turn', 1,
            'model', CASE WHEN number = 2 THEN NULL WHEN id = 9 THEN 'rare' ELSE 'main' END,
            'role', CASE WHEN number = 2 THEN 'user' END,
            'content', CASE WHEN number = 2 THEN json_build_array(json_build_object(
                'type', 'text', 'text', 'the word' || id || ' of group' || id %% 20)) END
        )) || E'\\n', 'UTF8')
        FROM logs, generate_series(1, 2) AS number""", count)

    def rows_read():
        """A server process adds to these figures when it ends."""
        assert becomes_true(lambda: not database.value(
            "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tightbeam command'"))
        return database.value(
            "SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) FROM pg_stat_user_tables "
            "WHERE schemaname = current_schema()")

    began = time.monotonic()
    assert len(listed(replica)) == 50
    print(f"building: {time.monotonic() - began:.2f} s")
    database.query("ANALYZE index_logs, index_items; SELECT pg_stat_force_next_flush()")
    for expected, *args in [
        (50, "conversations"), (1, "conversations", "--client", "rare"),
        (1, "conversations", "--model", "rare"), (50, "conversations", "--model", "main"),
        (0, "conversations", "--failed"), (50, "search", "the"), (1, "search", "word11"),
        (0, "search", "nothing"), (0, "search", "--tool", "bash"),
        (9, "search", "group3", "--limit", "9"),
        (1, "search", "the", "--client", "rare"), (1, "search", "the", "--conversation", "c8"),
    ]:
        before, began = rows_read(), time.monotonic()
        rows = (listed if args[0] == "conversations" else found)(replica, *args[1:])
        took, read = time.monotonic() - began, rows_read() - before
        print(f"{args}: {took:.3f} s, {read} rows")
        assert len(rows) == expected and read < 2500, args
