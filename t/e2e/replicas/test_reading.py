"""`verify`, `logs` and the console, on rows that replicas write and that people tamper with."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BINARY, ROOT
from harness.console import Console
from harness.lists import found
from harness.proof import compact, findings
from harness.stored import Stored
from harness.waiting import becomes_true

SAMPLE = ROOT / "t/samples/checkpoints/history"
OF_A = "log = (SELECT id FROM logs WHERE name = 'a')"
TAMPERING = {
    "longer": (f"UPDATE lines SET bytes = ' '::bytea || bytes WHERE {OF_A} AND number = 2",
               "damaged"),
    "emptied": (f"UPDATE lines SET bytes = '' WHERE {OF_A} AND number = 2", "damaged"),
    "first deleted": (f"DELETE FROM lines WHERE {OF_A} AND number = 1", "damaged"),
    "middle deleted": (f"DELETE FROM lines WHERE {OF_A} AND number = 3", "damaged"),
    "last deleted": (f"DELETE FROM lines WHERE {OF_A} AND number = 6", "cut"),
    "moved": (f"UPDATE lines SET number = 99 WHERE {OF_A} AND number = 2", "damaged"),
    "put in front": (f"INSERT INTO lines SELECT log, -1, 0, bytes FROM lines WHERE {OF_A} LIMIT 1",
                     "damaged"),
    "names swapped": ("UPDATE logs SET name = name || 'x'; "
                      "UPDATE logs SET name = translate(name, 'abx', 'ba')", "swapped"),
    "impossible name": ("INSERT INTO logs (name) VALUES ('../x')", "unreadable"),
    "checkpoint deleted": ("DELETE FROM checkpoints WHERE number = 2", "checkpoints_cut"),
}


@pytest.mark.parametrize("statement, kind", TAMPERING.values(), ids=TAMPERING)
def test_verify_names_what_was_done_to_rows(sandbox, statement, kind):
    [replica] = sandbox.replicas(1)
    for name in "ab":
        replica.history(name).write(Stored(SAMPLE).log(name).read_bytes())
    Stored(replica).checkpoints.write_bytes(Stored(SAMPLE).checkpoints.read_bytes())
    replica.database.query(statement)
    assert findings("-c", replica.config_path)[0] == {kind}


def test_lines_of_other_replicas_are_never_taken_for_planted(sandbox):
    replicas = sandbox.replicas(2)
    console = Console(sandbox, replicas[0])
    agent = [replica.start() for replica in replicas][1].agent()
    agent.ask("Hi", conversation="c")
    with ThreadPoolExecutor() as threads:
        turns = threads.submit(lambda: [agent.ask("Hi", conversation="c") for _ in range(150)])
        while not turns.done():
            assert findings("-c", replicas[0].config_path)[0] == set()
            assert console.query("verify", conversation="c")["problem"] is None
        turns.result()
    assert findings("-c", replicas[0].config_path)[0] == set()


@pytest.mark.parametrize("flags", [[], ["--json"]], ids=["text", "json"])
def test_readers_say_that_the_database_is_away_and_then_go_on(sandbox, tmp_path, flags):
    writer, reader = sandbox.replicas(2)
    console, cable = Console(sandbox, reader), sandbox.cable(reader)
    agent = writer.start().agent()
    reader.start().log.allow("(warn|error) .*(database|spending)")
    agent.ask("A zebra")
    output = tmp_path / "output"
    command = [BINARY, "logs", "-f", *flags, "--conversation", "default", "-c", reader.config_path]
    with output.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as follower:
        try:
            assert becomes_true(lambda: output.read_text().count("A zebra") == 2)
            assert console.query("page")["turn_count"] == 1
            cable.cut()
            for name in "page", "conversations", "spending", "verify":
                answer = console.send("POST", f"/api/query/{name}", {})
                assert answer.status == 503 and b"database" in answer.body, name
            for args in ["conversations"], ["verify"], ["usage"], ["checkpoint"]:
                done = reader.command(*args)
                assert done.returncode == 1 and "cannot connect to the database" in done.stderr
            assert becomes_true(lambda: "waiting for it" in output.read_text())
            agent.ask("A quagga")
            cable.mend()
            assert becomes_true(lambda: "A quagga" in output.read_text())
        finally:
            follower.terminate()
    assert becomes_true(lambda: console.send("POST", "/api/query/page", {}).status == 200)
    assert console.query("search", text="quagga")["matches"]


def test_huge_lines_are_read_in_pieces(sandbox):
    [replica] = sandbox.replicas(1)
    console = Console(sandbox, replica)
    texts = [f"{'x' * size} zebra end{size}" for size in (1, 20_000, 2, 8_500_000)]
    replica.history().write(b"".join(
        compact({"role": "user", "content": [{"type": "text", "text": text}]}) + b"\n"
        for text in texts))
    assert found(replica, "zebra end8500000")[0]["snippet"].endswith("zebra end8500000")
    [turn] = json.loads(replica.command("logs", "--conversation", "default", "--json").stdout)[
        "turns"]
    assert [entry["content"][0]["text"] for entry in turn["entries"]] == texts
    # The query worker closes its connection after such a line, which is no failure.
    replica.start()
    assert console.query("search", text="end8500000")["matches"]
