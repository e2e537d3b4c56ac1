"""The index may be lost or damaged, and must follow the logs. See also t/e2e/replicas."""

import json
import os
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT
from harness.lists import found, listed, names
from harness.small_volume import small_volume
from harness.stored import Stored


def index_dir(instance):
    return instance.history().path.parent / "index"


def index_bytes(instance):
    return b"".join(path.read_bytes() for path in index_dir(instance).iterdir())


def write_log(instance, name, *texts, time="2026-01-02T03:04:05Z"):
    lines = [{"ts": time, "role": "user", "content": [{"type": "text", "text": t}]} for t in texts]
    data = "".join(json.dumps(line) + "\n" for line in lines).encode()
    if instance.database:
        instance.history(name).write(data)
    else:
        instance.history(name).path.parent.mkdir(parents=True, exist_ok=True)
        instance.history(name).path.write_bytes(data)
    return Stored(instance).log(name)


def change_a_word(database):
    """SQLite itself would not notice this."""
    database.write_bytes(database.read_bytes().replace(b"zebra", b"zebrb"))


DAMAGE = {
    "directory": lambda database: shutil.rmtree(database.parent),
    "file": lambda database: database.unlink(),
    "junk": lambda database: database.write_bytes(b"junk" * 5000),
    "cut": lambda database: os.truncate(database, 6000),
    "word": change_a_word,
}


@pytest.mark.parametrize("is_running", [True, False])
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.files_only
def test_a_damaged_index_is_built_again(controller, agent, damage, is_running):
    controller.log.allow("query worker .* exited with status 0")
    agent.ask("A zebra")
    before = found(controller, "zebra")
    if not is_running:
        agent.close()
        controller.quit()
    DAMAGE[damage](index_dir(controller) / "index.sqlite")
    assert found(controller, "zebra") == before != []


@pytest.mark.files_only
def test_damage_after_a_crash_is_noticed(controller, agent):
    agent.ask("A zebra")
    before = found(controller, "zebra")
    controller.kill_worker("query")
    database = index_dir(controller) / "index.sqlite"
    database.write_bytes(database.read_bytes()[:8192].ljust(database.stat().st_size, b"\xee"))
    assert found(controller, "zebra") == before


@pytest.mark.files_only
def test_logs_that_come_change_and_go_by_hand(controller):
    write_log(controller, "kept", "A quagga")
    path = write_log(controller, "c", *(f"A zebra {n}" for n in range(3000)))
    assert len(found(controller, "zebra 2999")) == 1 and b"zebra" in index_bytes(controller)
    write_log(controller, "c", "An okapi")
    assert names(found(controller, "okapi")) == ["c"] and b"zebra" not in index_bytes(controller)
    path.unlink()
    assert names(listed(controller)) == names(found(controller, "quagga")) == ["kept"]
    assert b"okapi" not in index_bytes(controller)


@pytest.mark.parametrize("moment", ["adding", "removing"])
@pytest.mark.files_only
def test_a_crash_in_a_transaction_leaves_no_text_of_a_removed_log(controller, moment):
    write_log(controller, "kept", "A quagga")
    listed(controller)
    path = write_log(controller, "c", *(f"zebra{n} " * 20 for n in range(30000)))
    if moment == "removing":
        assert names(found(controller, "zebra7")) == ["c"]
        path.unlink()
    worker, journal = controller.worker_pid("query"), index_dir(controller) / "index.sqlite-journal"
    with ThreadPoolExecutor() as threads:
        asking = threads.submit(listed, controller)
        while journal.stat().st_size == 0 and not asking.done():
            os.sched_yield()
        controller.kill(worker)
        path.unlink(missing_ok=True)
        assert "kept" in names(asking.result())
    assert names(listed(controller)) == ["kept"] and b"zebra" not in index_bytes(controller)


@pytest.mark.files_only
def test_a_large_history_is_followed_through_the_checkpoints(controller, agent):
    """It has too many logs to be scanned for each request."""
    for number in range(2001):
        write_log(controller, f"old{number}", "An okapi")
    assert len(found(controller, "okapi", "--limit", "1000")) == 1000
    for count in 1, 2, 3:
        agent.ask("A zebra")
        assert len(found(controller, "zebra")) == count


def test_a_history_of_several_shards_is_searched_in_order(controller):
    for number, day in enumerate([2, 4, 1, 3]):
        write_log(controller, f"day{day}", "zebra", *["." * 2**20] * 9, "zebra",
                  time=f"2026-01-0{day}T00:00:0{number}Z")
    assert names(found(controller, "zebra")) == [f"day{day}" for day in (4, 4, 3, 3, 2, 2, 1, 1)]
    page = json.loads(controller.command("search", "zebra", "--json", "--limit", "3").stdout)
    assert names(found(controller, "zebra", "--limit", "2", "--after", page["next"])) == [
        "day3", "day2"]


def test_bad_lines_are_passed_over_with_a_note(controller):
    path = write_log(controller, "c", "one zebra", "two zebra", "three zebra")
    first, second, third = path.read_bytes().splitlines()
    whole = b"\xef\xbb\xbf" + first + b"\r\n{oops\n\n" + second + b"\n"
    controller.history("c").write(whole + third[:20])
    done = controller.command("search", "zebra")
    assert done.stdout.count("zebra") == 2 and 'in the log of "c"' in done.stderr
    controller.history("c").write(whole + third)
    assert [m["snippet"] for m in found(controller, "zebra")] == [
        "three zebra", "two zebra", "one zebra"]


def test_the_stored_samples(controller):
    for sample in (ROOT / "t/samples/v2/history/conversations").glob("*.ndjson"):
        controller.history(sample.stem).write(sample.read_bytes())
    controller.history().write((ROOT / "t/samples/original/sidecar.ndjson").read_bytes())
    rows = {row["conversation"]: row for row in listed(controller)}
    assert len(rows) > 1 and all(row["first_words"] and row["turns"] for row in rows.values())
    assert rows["default"]["first_used"] == "2026-03-27T09:15:02.123Z"
    [match] = found(controller, "cannot access")
    assert (match["kind"], match["tool"]) == ("result", "bash")


@pytest.mark.files_only
def test_a_full_disk_gives_an_answer_that_says_so(controller, agent):
    agent.ask("A zebra")
    assert len(found(controller, "zebra")) == 1
    worker, size = controller.worker_pid("query"), len(index_bytes(controller))
    resource.prlimit(worker, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    agent.ask(" ".join(f"zebra w{n}" for n in range(20000)))
    done = controller.command("search", "zebra")
    assert done.returncode == 1 and "incomplete" in done.stderr and "A zebra" in done.stdout
    resource.prlimit(worker, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert len(found(controller, "zebra")) == 2


@pytest.mark.files_only
def test_the_index_gives_its_room_to_the_logs(sandbox, provider, monkeypatch):
    controller = sandbox.controller(provider)
    with small_volume(controller, monkeypatch, mib=8) as run:
        agent = controller.start().agent()
        agent.ask("A zebra " + " ".join(f"w{n}" for n in range(100000)), conversation="big")
        assert names(found(controller, "zebra")) == ["big"]
        run("! cat /dev/zero > log/filler")

        def assert_lists_without_words():
            assert names(listed(controller))[-1] == "big"
            done = controller.command("search", "zebra")
            assert done.returncode == 1 and "the room for its words to the logs" in done.stderr

        assert_lists_without_words()
        controller.log.wait("warn query: .* the index gives its room to the logs")
        assert agent.ask("A zebra " + "x " * 100000) == "OK"
        controller.kill_worker("query")
        assert_lists_without_words()
        assert len(controller.log.find("gives its room")) == 1
        controller.quit()
        assert len(found(controller, "zebra")) == 2  # From an index in memory.
        controller.start()
        run("rm log/filler")
        assert sorted(names(found(controller, "zebra"))) == ["big", "default"]


@pytest.mark.files_only
def test_the_index_keeps_to_max_mib_and_fails_no_turn(sandbox, provider):
    controller = sandbox.controller(provider, changes={"history.max_mib": 1}).start()
    big = write_log(controller, "big", *(f"w{n}" for n in range(30000)))
    controller.command("conversations")
    os.truncate(big, 0)
    assert len(index_bytes(controller)) > 2**20 and controller.agent().ask("A zebra") == "OK"
    done = controller.command("search", "zebra")
    assert done.returncode == 1 and "has reached history.max_mib" in done.stderr
    big.unlink()
    assert names(found(controller, "zebra")) == ["default"]


def test_turns_go_on_while_the_query_worker_hangs(controller, agent):
    os.kill(controller.worker_pid("query"), signal.SIGSTOP)
    assert agent.ask("A zebra") == "OK"
    controller.kill_worker("query")
    assert len(found(controller, "zebra")) == 1


@pytest.mark.files_only
def test_a_command_answers_if_it_cannot_write_the_index(sandbox, provider):
    controller = sandbox.controller(provider)
    write_log(controller, "c", "A zebra")
    index_dir(controller).write_text("not a directory")
    assert names(found(controller, "zebra")) == ["c"]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
@pytest.mark.files_only
def test_roots_command_leaves_files_to_the_historys_owner(sandbox, provider):
    controller = sandbox.controller(provider)
    write_log(controller, "c", "A zebra")
    for directory in sandbox.dir, controller.dir:
        directory.chmod(0o755)
    os.chown(index_dir(controller).parent, 12345, 12345)
    assert names(found(controller, "zebra")) == ["c"]
    files = [index_dir(controller), *index_dir(controller).iterdir()]
    assert {(path.stat().st_uid, path.stat().st_mode & 0o077) for path in files} == {(12345, 0)}
