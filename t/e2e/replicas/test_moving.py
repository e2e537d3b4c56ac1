"""A history moves from files to PostgreSQL and back, and loses no byte on the way."""

import json
import subprocess

import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT
from harness.archives import export, import_into, members, pack, try_import, verify
from harness.contract import pb, text_of
from harness.erasure import assert_verifies, erase
from harness.process import environment
from harness.spending import total
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true

LINE = b'{"role":"user","content":[{"type":"text","text":"Hi"}]}\n'
SAMPLES = ["1.0.0/history", "v1", "v2/history", "with-clients", "original", "checkpoints/history"]
RELEASED = (ROOT / "t/samples/1.0.0/history/conversation.ndjson").read_bytes()
ODD = {
    "conversations/saved.ndjson": b"\xef\xbb\xbf" + RELEASED.replace(b"\n", b"\r\n\r\n"),
    "conversations/unterminated.ndjson": RELEASED[:-1],
    "conversations/torn.ndjson": RELEASED + b'{"ts":"20\0\0\xff\n\0\0',
    "conversations/torn.ndjson.torn": b"\0\xff{\n",
    "conversations/torn.ndjson.damaged": b"",
    "conversations/glued.ndjson": RELEASED[:-1] + b"\0\0\xfe",
    "conversations/empty.ndjson": b"",
    "conversations/long.ndjson": LINE.replace(b"Hi", b"Hi " * 500_000) + LINE * 3,
    "inbox.jsonl.damaged": b"\0junk\n",
}


def sample(name):
    top, files = ROOT / "t/samples" / name, {}
    for path in top.rglob("*"):
        inside = str(path.relative_to(top))
        if path.is_file() and path.name != "answers.jsonl":
            is_stray = path.parent == top and path.suffix == ".ndjson" and path.stem not in (
                "conversation", "router", "checkpoints")
            files[f"conversations/{inside}" if is_stray else inside] = path.read_bytes()
    return files


def in_files(sandbox, provider=None):
    controller = sandbox.controller(provider)
    controller.database = None
    controller.configure({"history.postgres_file": None})
    return controller


def move_there_and_back(sandbox, provider, files, *options):
    (there,), back = sandbox.replicas(1, provider), in_files(sandbox, provider)
    import_into(there, pack(*files.items()), *options)
    archive = export(there)
    files.pop("checkpoints.ndjson", None)
    assert files.items() <= members(archive).items()
    import_into(back, archive)
    files.pop("spending.jsonl", None)  # Its sums now say where they were spent.
    assert {name: (back.dir / "log" / name).read_bytes() for name in files} == files
    assert total(there) == total(back)
    return there, back


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_comes_back_byte_for_byte(sandbox, provider, name):
    for controller in move_there_and_back(sandbox, provider, sample(name)):
        assert_verifies(controller)
        if name in ("1.0.0/history", "original"):
            conversation = "sidecar" if name == "original" else "tools-anthropic"
            before = controller.history(conversation).read()
            controller.start().agent().ask("More", conversation=conversation)
            assert len(provider.last.dialogue) > 1
            assert controller.history(conversation).read().startswith(before)
            assert_verifies(controller)


def test_odd_bytes_come_back_and_the_logs_go_on(sandbox, provider):
    ends = []
    for controller in move_there_and_back(sandbox, provider, dict(ODD), "--allow-damaged"):
        agent = controller.start().agent()
        controller.log.allow("torn")
        for name in "saved", "unterminated", "torn", "glued", "empty":
            assert agent.ask("More", conversation=name) == "OK"
            assert (len(provider.last.dialogue) > 1) == (name != "empty")
        assert_verifies(controller)
        ends.append({k: v for k, v in members(export(controller)).items() if k.endswith(".torn")})
    assert len(ends[0]) == 2 and ends[0] == ends[1]


def test_an_import_goes_where_the_configuration_says_and_not_where_the_instance_writes(sandbox):
    (replica,) = sandbox.replicas(1)
    replica.start().configure({"history.postgres_file": None})
    archive = pack(("conversations/c.ndjson", RELEASED))
    assert import_into(replica, archive)["imported"] == 1
    assert (replica.dir / "log/conversations/c.ndjson").read_bytes() == RELEASED

    # If the files are in use, the command asks the instance, and this one has no files.
    replica.configure({"history.dir": str(in_files(sandbox).start().dir / "log")})
    refused = try_import(replica, archive)
    assert refused.status == 1 and "keeps its history in PostgreSQL" in refused.errors
    assert replica.histories() == {} and replica.agent().ask("Hi") == "Hi"


def test_spending_that_comes_home_counts_once(sandbox, provider):
    home, (there,) = in_files(sandbox, provider), sandbox.replicas(1, provider)
    home.start().agent().ask("Hi")
    import_into(there, export(home))
    assert import_into(home, export(there))["spending_sums"] == 0
    there.start().agent().ask("More")
    import_into(home, export(there))
    assert total(home)["attempts"] == total(there)["attempts"] == 2


def test_a_waiting_message_is_delivered_by_a_replica_that_runs(sandbox):
    old, new = controller_with_channel(sandbox).start(), controller_with_channel(sandbox)
    new.use_database(sandbox.database())
    agent = old.agent()
    messages = agent.method("Subscribe")(pb.SubscribeRequest(), timeout=agent.deadline)
    connect(old).write("Still waiting")
    next(messages)
    messages.cancel()
    archive = export(old)
    assert import_into(new.start(), archive)["skipped_files"] == []
    agent = new.agent()
    messages = agent.method("Subscribe")(pb.SubscribeRequest(), timeout=agent.deadline)
    assert text_of(next(messages)) == "Still waiting"
    messages.cancel()
    (skipped,) = import_into(new, archive)["skipped_files"]
    assert skipped["file"] == "inbox.jsonl"


def test_an_export_shows_the_moment_at_which_it_began(sandbox):
    (replica,) = sandbox.replicas(1)
    logs = {f"conversations/{name}.ndjson": LINE * 3000 for name in "ab"}
    import_into(replica, pack(*logs.items()))
    with subprocess.Popen([BINARY, "export", "-c", replica.config_path], env=environment(),
                          stdout=subprocess.PIPE, bufsize=0) as exporting:
        start = exporting.stdout.read(1)
        erase(replica, "b")
        archive = start + exporting.communicate(timeout=DEADLINE)[0]
    assert exporting.returncode == 0 and verify(archive).status == 0
    assert logs.items() <= members(archive).items()


def test_a_second_import_is_refused_and_a_killed_one_leaves_nothing(sandbox):
    (replica,) = sandbox.replicas(1)
    database = replica.database
    database.create_tables()
    archive = pack(*[(f"conversations/c{number}.ndjson", LINE * 20) for number in range(3)])
    (sandbox.dir / "backup.tar").write_bytes(archive)
    obstacle = database.connect()
    obstacle.cursor().execute("BEGIN; LOCK checkpoints IN SHARE MODE")
    with (sandbox.dir / "backup.tar").open() as stdin, subprocess.Popen(
        [BINARY, "import", "-c", replica.config_path], stdin=stdin, env=environment()
    ) as first:
        waiting = ("SELECT pid FROM pg_locks "
                   "WHERE relation = 'checkpoints'::regclass AND NOT granted")
        assert becomes_true(lambda: database.query(waiting))
        assert "another import is under way" in try_import(replica, archive).errors
        first.kill()
        first.wait(DEADLINE)
    database.query(f"SELECT pg_terminate_backend(pid, 10000) FROM ({waiting}) AS stuck")
    obstacle.close()
    assert database.value("SELECT count(*) FROM lines") == 60 and members(export(replica)) == {}
    assert import_into(replica, archive)["imported"] == 3
    assert database.value("SELECT count(*) FROM lines") == 60
    assert_verifies(replica)


@pytest.mark.parametrize("damage", ["edited", "shortened"])
def test_a_damaged_log_is_repaired_or_reset_while_replicas_run(sandbox, provider, damage):
    first, second = (each.start() for each in sandbox.replicas(2, provider))
    second.log.allow("work.ndjson")
    for text in "One", "Two":
        first.agent().ask(text, conversation="work")
    first.command("checkpoint").check_returncode()
    if damage == "edited":
        first.database.query(
            "UPDATE lines SET bytes = "
            "convert_to(replace(convert_from(bytes, 'UTF8'), 'One', 'Uno'), 'UTF8')")
    else:
        first.database.query("DELETE FROM lines WHERE number > 3")
    assert "work.ndjson" in second.agent().start("Three", conversation="work").status().details()
    done = second.command("repair" if damage == "edited" else "reset", "--conversation", "work")
    assert done.returncode == 0, done.stderr
    for replica in first, second:
        assert replica.agent().ask("Three", conversation="work") == "OK"
    assert (("user", "Two") in provider.last.dialogue) == (damage == "edited")
    if damage == "edited":
        set_aside = members(export(first))["conversations/work.ndjson.damaged"]
        assert json.loads(set_aside)["content"][0]["text"] == "Uno"
        assert "unchanged" in first.command("repair", "--conversation", "work").stdout
