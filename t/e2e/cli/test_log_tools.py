"""`verify`, `repair` and `logs`, on the sample of the log's first format."""

import json
import os
import select
import shutil
import subprocess

import grpc
import pytest

from fakes import DEADLINE
from harness import BINARY, ROOT
from harness.history import History, line_hash
from harness.process import environment, run

SAMPLES = ROOT / "t/samples"
LINES = History(SAMPLES / "v1").lines()
ORIGINAL = (SAMPLES / "original/sidecar.ndjson").read_bytes().splitlines()


def write(history, lines):
    history.write(b"".join(line + b"\n" for line in lines))


def unsealed(lines):
    return [line.rsplit(b',"seq":', 1)[0] for line in lines]


def set_aside(history):
    path = history.path.with_suffix(".ndjson.damaged")
    return path.read_bytes().splitlines() if path.exists() else []


def replaced(lines, at, *new):
    return lines[:at] + list(new) + lines[at + 1:]


def edit(change):
    return lambda at: (replaced(LINES, at, change(LINES[at])), replaced(LINES, at), at)


# For a line's index, each gives the damaged log, its good lines, and the index that is to blame.
DAMAGE = {
    "edit": edit(lambda line: line.replace(b'"ts":"2', b'"ts":"1')),
    "edit of seq": edit(lambda line: line.replace(b'"seq":', b'"seq":7')),
    "edit of prev": edit(lambda line: line[:-3] + b'x"}'),
    "seal removed": edit(lambda line: unsealed([line])[0] + b"}"),
    "written again with spaces": edit(lambda line: json.dumps(json.loads(line)).encode()),
    "cut short": edit(lambda line: line[:30]),
    "zeros": edit(lambda line: bytes(len(line))),
    "deletion": lambda at: (replaced(LINES, at), replaced(LINES, at), at),
    "swap": lambda at: (LINES[:at] + [LINES[at + 1], LINES[at]] + LINES[at + 2:], LINES, at),
    "repeat": lambda at: (replaced(LINES, at, LINES[at], LINES[at]), LINES, at + 1),
    "insertion": lambda at: (replaced(LINES, at, LINES[at], ORIGINAL[0]), LINES, at + 1),
}


@pytest.fixture
def history(tmp_path):
    return History(tmp_path)


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_verify_names_the_line_and_repair_keeps_the_good_ones(tmp_path, damage):
    cases = [(History(tmp_path, str(at)), *damage(at)) for at in range(len(LINES) - 1)]
    for history, damaged, _, _ in cases:
        write(history, damaged)
    verified = run("verify", tmp_path)
    assert (verified.returncode, verified.stdout) == (1, "")

    for history, damaged, good, blamed in cases:
        told = [line for line in verified.stderr.splitlines() if f"{history.path}:" in line]
        assert told[0].startswith(f"tightbeam: {history.path}:{blamed + 1}: "), told
        assert run("repair", history.path).returncode == 0
        *kept, event = history.lines()
        assert unsealed(kept) == unsealed(good)
        assert sorted(good + set_aside(history)) == sorted(damaged)
        assert history.chain_breaks() == []
        assert json.loads(event).items() >= {
            "event": "repaired",
            "set_aside": len(set_aside(history)),
            "last_hash": line_hash(damaged[-1]),
        }.items()
    assert run("verify", tmp_path).returncode == 0


@pytest.mark.parametrize("kind", ["edit", "deletion", "swap"])
def test_a_conversation_resumes_after_a_repair_at_any_line(controller, agent, provider, kind):
    controller.log.allow("error server: .*hash chain is broken")
    for at in range(len(LINES) - 1):
        history = controller.history(f"c{at}")
        write(history, DAMAGE[kind](at)[0])
        refusal = agent.start("hi", conversation=f"c{at}").status()
        assert refusal.code() == grpc.StatusCode.DATA_LOSS
        assert "tightbeam repair" in refusal.details()
        assert run("repair", history.path).returncode == 0
        assert agent.ask("hi", conversation=f"c{at}") == "OK"
        assert len(provider.last.dialogue) > 2
    assert run("verify", controller.dir / "log").returncode == 0


def test_a_conversation_in_memory_takes_up_a_repair_unnoticed(controller, agent, provider):
    agent.ask("my password is swordfish")
    history = controller.history()
    history.write(history.path.read_bytes().replace(b"swordfish", b"XXXXXXXXX"))
    assert run("repair", "--keep-edits", history.path).returncode == 0
    assert agent.ask("two") == "OK"
    assert [text for _, text in provider.last.dialogue] == ["my password is XXXXXXXXX", "OK", "two"]
    assert history.chain_breaks() == [] and set_aside(history) == []


def test_neighbouring_edits_are_each_set_aside(history):
    edited = [line.replace(b'"ts":"2', b'"ts":"1') for line in LINES[4:7]]
    write(history, LINES[:4] + edited + LINES[7:])
    assert run("repair", history.path).returncode == 0
    assert set_aside(history) == edited


def test_moves_beside_other_damage_are_undone(history):
    damaged = list(LINES)
    damaged[4] = LINES[4][:30]
    damaged[16] = LINES[16].replace(b'"ts":"2', b'"ts":"1')
    for one, other in ((0, 12), (17, 24)):
        damaged[one], damaged[other] = damaged[other], damaged[one]
    write(history, damaged)
    assert run("repair", history.path).returncode == 0
    assert set_aside(history) == [damaged[4], damaged[16]]
    assert unsealed(history.lines()[:-1]) == unsealed(LINES[:4] + LINES[5:16] + LINES[17:])


def test_the_originals_last_line_is_put_back_before_ours(controller, agent):
    history = controller.history()
    write(history, ORIGINAL)
    agent.ask("next")
    lines, last = history.lines(), len(ORIGINAL) - 1
    write(history, lines[:last] + [lines[last + 1], lines[last]] + lines[last + 2:])
    assert run("repair", history.path).returncode == 0
    assert history.lines()[:-1] == lines


def test_the_originals_lines_stay_as_they_are(controller, agent, provider):
    history = controller.history()
    write(history, ORIGINAL[:3] + [b'{"ts":"torn'] + ORIGINAL[3:])
    history.path.chmod(0o640)
    assert ":4: not valid JSON" in run("verify", history.path).stderr
    assert run("repair", history.path).returncode == 0
    assert history.lines()[:-1] == ORIGINAL
    assert history.path.stat().st_mode & 0o777 == 0o640
    assert agent.ask("next") == "OK"
    assert "no hash" not in run("verify", history.path).stdout  # A checkpoint covers them.
    alone = shutil.copy(history.path, controller.dir / "copy.ndjson")
    assert "9 of 13 lines have no hash" in run("verify", alone).stdout


def test_a_sound_log_gives_its_newest_hash_and_is_not_rewritten(history):
    write(history, LINES)
    verified = run("verify", history.path)
    assert verified.stdout.endswith(f"ok; line {len(LINES)} has hash {line_hash(LINES[-1])}\n")
    assert run("repair", history.path).returncode == 0
    assert history.lines() == LINES


@pytest.mark.parametrize("data, cause", [
    (b"\n".join(ORIGINAL).decode().encode("utf-16"), "UTF-16"),
    (b"\r".join(ORIGINAL), "CR alone"),
    (b"some\nnotes\n", "may not be a log"),
    (LINES[0] + b'\n{"role":"user","v":3}\n', "later version"),
], ids=["utf-16", "cr", "other file", "later format"])
def test_repair_leaves_alone_what_it_does_not_understand(history, data, cause):
    history.write(data)
    repaired = run("repair", history.path)
    assert repaired.returncode == 1 and cause in repaired.stderr
    assert history.path.read_bytes() == data
    assert list(history.path.parent.iterdir()) == [history.path]


@pytest.mark.parametrize("command", ["verify", "repair", "logs"])
def test_wrong_paths_and_usage(tmp_path, command):
    assert "name a log" in run(command, tmp_path).stderr
    for path in (tmp_path, tmp_path / "absent"):
        done = run(command, path)
        assert done.returncode == 1 and str(path) in done.stderr
    assert run(command).returncode == 2
    assert run(command, "-h").stdout.startswith(f"usage: tightbeam {command}")


def test_the_first_format_opens_whole(sandbox, provider):
    controller = sandbox.controller(provider)
    shutil.copytree(SAMPLES / "v1", controller.dir / "log", dirs_exist_ok=True)
    agent = controller.start().agent()
    assert agent.ask(agent="router", request_id="pick") == "writer"
    assert agent.start(request_id="first").complete().tool_calls[0].id == "t1"
    assert agent.ask("Next.") == "OK"
    sent = json.dumps(provider.last.body)
    for part in ("Be brief.", "left out", "Count the files.", "Use ls.", "ls | wc -l",
                 "[coder]: Three.", "image/png", "[writer]: Red.", "Thanks."):
        assert part in sent
    for part in ("Forget this.", "oldest exchange", "Refused.", "It is", "Pick an agent."):
        assert part not in sent
    assert controller.history().lines()[:len(LINES)] == LINES


def test_logs_shows_every_record():
    shown = run("logs", SAMPLES / "v1")
    headings = [line for line in shown.stdout.splitlines() if line[0] != " "]
    assert [line.split()[1].strip(":;,") for line in headings] == History(SAMPLES / "v1").outline()
    assert '\n  call t1: bash {"command":"ls | wc -l"}\n' in shown.stdout
    assert "\n    Which colour?\n  image of 69 bytes, image/png\n" in shown.stdout


def test_logs_keeps_text_as_text_and_goes_on_past_damage(history):
    text = "a\tb\x1b[2J\r\nT assistant\x9b"
    content = [{"type": "text", "text": text}]
    record = {"ts": "T", "role": "user", "agent": "x\ny", "content": content}
    write(history, [b"garbage", json.dumps(record).encode()])
    shown = run("logs", history.path)
    assert shown.stdout == "T user x\\x0ay\n    a\tb\\x1b[2J\n    T assistant\\xc2\\x9b\n"
    assert shown.returncode == 1 and ":1: not valid JSON" in shown.stderr


def test_logs_follows_a_file_from_before_it_exists(history):
    def read_until(stream, end):
        seen = b""
        while not seen.endswith(end):
            assert select.select([stream], [], [], DEADLINE)[0], seen
            seen += os.read(stream.fileno(), 4096) or pytest.fail(f"it ended after {seen}")
        return seen

    first, second = b'{"ts":"1","event":"reset"}\n', b'{"ts":"2","event":"cancelled"}\n'
    with subprocess.Popen([BINARY, "logs", "-f", history.path], env=environment(),
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            read_until(process.stderr, b"waiting for it\n")
            history.write(first + second[:9])
            assert read_until(process.stdout, b"\n") == b"1 reset\n"
            with history.path.open("ab") as log:
                log.write(second[9:])
            assert read_until(process.stdout, b"\n") == b"2 cancelled\n"
            history.write(first)
            assert read_until(process.stdout, b"\n") == b"1 reset\n"
            process.stdout.close()
            assert process.wait(DEADLINE) == 0
        finally:
            process.kill()
