"""All replicas add to one list of checkpoints, and sign only lines that they can vouch for."""

import json
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from harness import procfs
from harness.erasure import erase
from harness.history import line_hash
from harness.proof import compact, findings, make_key, rechained
from harness.replicas import start_all
from harness.waiting import becomes_true


@pytest.fixture
def keys(tmp_path):
    return make_key(tmp_path)


@pytest.fixture
def pair(sandbox, provider, keys):
    return start_all(sandbox.replicas(2, provider, {"history.signing_key_file": str(keys[0])}))


@pytest.fixture
def alone(sandbox, provider):
    return start_all(sandbox.replicas(1, provider))[0]


def checkpoints(replica):
    rows = replica.database.query("SELECT bytes FROM checkpoints ORDER BY number")
    return [json.loads(line) for line, in rows]


def entries(replica, log="default"):
    return [entry for each in checkpoints(replica) for entry in each["logs"] if entry["log"] == log]


def is_signed_to_its_end(replica, log="default"):
    history, newest = replica.history(log), (entries(replica, log) or [{}])[-1]
    lines = history.lines()
    return [newest.get(key) for key in ("lines", "bytes", "hash")] == [
        len(lines), len(history.read()), line_hash(lines[-1])]


def problems(replica, *args):
    return findings("-c", replica.config_path, *args)[0]


def append_unsigned(replica):
    """Adds a turn's line as that replica's log worker would just before it was stopped."""
    history = replica.history()
    add_line(history)
    replica.database.query(
        "INSERT INTO pending_logs SELECT name, sessions.id, logs.id FROM logs, sessions "
        "WHERE replica = %s ON CONFLICT DO NOTHING",
        replica.log.text.split("as replica ")[1].split()[0])


def add_line(history):
    records = rechained(history.records() + [{"v": 1, "event": "reset"}])
    history.tamper(b"".join(compact(record) + b"\n" for record in records))
    history.database.query("UPDATE logs SET lines = lines + 1")


def test_busy_replicas_write_one_chain_in_which_no_entry_goes_back(pair, keys):
    def talk(replica):
        agent = replica.agent()
        for _ in range(8):
            agent.ask("hi")
            assert replica.command("checkpoint").returncode == 0

    with ThreadPoolExecutor() as pool:
        list(pool.map(talk, pair))
    counts = [entry["lines"] for entry in entries(pair[0])]
    assert counts == sorted(set(counts)) and is_signed_to_its_end(pair[0])
    assert not any("event" in entry for entry in entries(pair[0]))
    assert all("signature" in each for each in checkpoints(pair[0]))
    assert problems(pair[0], "--key", keys[1]) == set()


def test_a_turn_is_signed_without_being_asked_for(alone):
    alone.agent().ask("hi")
    assert becomes_true(lambda: is_signed_to_its_end(alone))
    assert alone.database.value("SELECT count(*) FROM pending_logs") == 0


def test_a_checkpoint_that_is_asked_for_covers_a_replica_that_hangs(pair):
    a, b = pair
    a.agent().ask("hi")
    assert a.command("checkpoint").returncode == 0
    with procfs.stopped(a.worker_pid("log")):
        append_unsigned(a)
        assert b.command("checkpoint").returncode == 0
        assert is_signed_to_its_end(b) and "event" not in entries(b)[-1]


def test_the_lines_of_a_crashed_replica_are_adopted(pair, keys):
    a, b = pair
    a.agent().ask("hi")
    assert a.command("checkpoint").returncode == 0
    with procfs.stopped(a.worker_pid("log")):
        add_line(a.history())
        # No live session has the id 0.
        a.database.query("DELETE FROM pending_logs; "
                         "INSERT INTO pending_logs SELECT name, 0, id FROM logs")
        assert b.command("checkpoint").returncode == 0
    assert is_signed_to_its_end(b) and entries(b)[-1]["event"] == "adopted"
    assert b.database.value("SELECT count(*) FROM pending_logs") == 0
    assert problems(b, "--key", keys[1]) == set()


def test_lines_that_do_not_follow_the_entry_are_not_signed(pair):
    a, b = pair
    a.agent().ask("Pay Alice")
    assert a.command("checkpoint").returncode == 0
    signed = entries(a)
    a.history().tamper(a.history().read().replace(b"Alice", b"Mallo"))
    append_unsigned(a)
    assert b.command("checkpoint").returncode == 0
    assert entries(b) == signed


def test_only_the_last_replica_to_stop_says_so(pair):
    a, b = pair
    a.agent().ask("hi")
    a.quit()
    assert is_signed_to_its_end(b) and checkpoints(b)[-1]["head"]["state"] == "running"
    b.agent().ask("again")
    b.quit()
    assert is_signed_to_its_end(b) and checkpoints(b)[-1]["head"]["state"] == "stopped"
    a.start()
    assert checkpoints(a)[-1]["head"]["state"] == "running"


def test_replicas_that_stop_together_leave_a_clean_stop(pair):
    for number, replica in enumerate(pair):
        replica.agent().ask("hi", conversation=f"c{number}")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda replica: replica.quit(), pair))
    assert checkpoints(pair[0])[-1]["head"]["state"] == "stopped"
    assert is_signed_to_its_end(pair[0], "c0") and is_signed_to_its_end(pair[0], "c1")


def test_a_clean_stop_adopts_what_a_crash_has_left(pair):
    a, b = pair
    a.agent().ask("hi")
    a.crash()
    assert becomes_true(lambda: len(b.database.live_replicas()) == 1)
    b.quit()
    assert is_signed_to_its_end(b) and checkpoints(b)[-1]["head"]["state"] == "stopped"


def test_planted_lines_are_marked_when_they_are_read(alone):
    agent = alone.agent()
    agent.ask("hi")
    assert alone.command("checkpoint").returncode == 0
    add_line(alone.history())
    assert agent.ask("again") == "OK"
    assert problems(alone) == {"planted"}
    assert [entry.get("event") for entry in entries(alone)].count("found") == 1


CHANGES = {
    "cut": ("DELETE FROM lines WHERE number = 3", "has shrunk from 3 lines to 2"),
    "deleted": ("DELETE FROM logs", "is missing, though it had 3 lines"),
    "last line changed": (
        "UPDATE lines SET bytes = overlay(bytes PLACING 'NO' FROM position('\"OK' IN bytes) + 1) "
        "WHERE number = 3", "differs from its last checkpoint"),
}


@pytest.mark.parametrize("sql, cause", CHANGES.values(), ids=CHANGES)
def test_a_loss_fails_turns_at_each_replica_until_a_reset(pair, sql, cause):
    a, b = pair
    a.agent().ask("hi")
    assert a.command("checkpoint").returncode == 0
    a.database.query(sql)
    # A replica that has the log in memory notices only that it is shorter.
    for replica in [b] if "UPDATE" in sql else pair:
        status = replica.agent().start("again").status()
        assert status.code() == grpc.StatusCode.DATA_LOSS and cause in status.details()
        replica.log.expect(cause)
    assert b.command("reset").returncode == 0
    assert a.agent().ask("afresh") == b.agent().ask("more") == "OK"
    assert problems(a) == {"lost"}


def test_a_row_that_is_removed_from_the_middle_breaks_the_chain(alone):
    alone.agent().ask("hi")
    alone.quit()
    alone.database.query("DELETE FROM lines WHERE number = 2")
    status = alone.start().agent().start("again").status()
    assert status.code() == grpc.StatusCode.DATA_LOSS
    alone.log.expect(r"postgres/conversation\.ndjson:2: the hash chain is broken")


def test_a_cut_before_the_checkpoint_is_noticed_too(alone):
    agent = alone.agent()
    agent.ask("hi")
    alone.database.query("DELETE FROM lines WHERE number = 3")
    assert agent.start("again").status().code() == grpc.StatusCode.DATA_LOSS
    alone.log.expect("has shrunk from 3 lines to 2")


def test_the_size_limit_counts_what_all_replicas_have_stored(sandbox, provider):
    a, b = start_all(sandbox.replicas(2, provider, {"history.max_mib": 1}))
    a.agent().ask("x" * 400_000, conversation="a")
    b.agent().ask("x" * 400_000, conversation="b")
    for replica in a, b:
        error = replica.agent().start("x" * 400_000, conversation="c").error()
        assert error.code == 507 and "limit of 1 MiB" in error.message
        replica.log.expect("history.max_mib")
    erase(a, "b")
    assert b.agent().ask("x" * 400_000, conversation="c") == "OK"
