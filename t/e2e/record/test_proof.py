"""Checkpoints, and `verify` against them. Tests tamper with files, or with rows."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import grpc
import pytest

from harness import BINARY
from harness.history import FIRST_PREV, History, line_hash
from harness.postgres import ON_POSTGRES
from harness.process import run
from harness.proof import compact, findings, make_key, read_lines, rechained, write_lines
from harness.stored import Stored
from harness.waiting import becomes_true

ROOT = Path(__file__).parents[3]
SAMPLE = ROOT / "t/samples/checkpoints"
KEY = SAMPLE / "public-key.pem"


@pytest.fixture
def keys(sandbox):
    return make_key(sandbox.dir)


@pytest.fixture
def signing(sandbox, keys):
    """A controller that signs, and has not been started."""
    return sandbox.controller(changes={"history.signing_key_file": str(keys[0])})


@pytest.fixture
def top(signing):
    return Stored(signing)


@pytest.fixture
def copy(tmp_path):
    """The stored sample: "a" and "b" have two turns each, in a history that stopped cleanly."""
    return Path(shutil.copytree(SAMPLE / "history", tmp_path / "history"))


@pytest.fixture
def sample(sandbox, copy):
    """The same, in this run's store."""
    if not ON_POSTGRES:
        return Stored(copy)
    controller = sandbox.controller()
    for name in "ab":
        controller.history(name).write(History(copy, name).read())
    Stored(controller).checkpoints.write_bytes((copy / "checkpoints.ndjson").read_bytes())
    return Stored(controller)


def check(top, *args):
    return findings(*args, *top.verify_args)


def append(part, data):
    part.write_bytes(part.read_bytes() + data)


def entries(top, name):
    lines = read_lines(top.checkpoints)
    return [entry for line in lines for entry in line["logs"] if entry["log"] == name]


def change(path, edit):
    write_lines(path, edit(read_lines(path)))


def cut(path, count):
    change(path, lambda lines: lines[:-count])


def edit_last_line(path):
    change(path, lambda lines: lines[:-1] + [{**lines[-1], "agent": "forger"}])


def rewrite(path):
    change(path, lambda lines: rechained([{**lines[0], "agent": "forger"}] + lines[1:]))


def add_line(path):
    change(path, lambda lines: rechained(lines + [lines[-1]]))


def swap(top):
    a, b = top.log("a").read_bytes(), top.log("b").read_bytes()
    top.log("a").write_bytes(b)
    top.log("b").write_bytes(a)


def forge_checkpoints(top):
    """Edits a last line, and makes all checkpoints fit, as far as that goes without the key."""
    old = line_hash(top.log("a").read_bytes().splitlines()[-1])
    edit_last_line(top.log("a"))
    new = line_hash(top.log("a").read_bytes().splitlines()[-1])
    lines, prev = read_lines(top.checkpoints), FIRST_PREV
    for line in lines:
        line["logs"] = json.loads(json.dumps(line["logs"]).replace(old, new))
        hashes = "".join(line_hash(compact(entry)) for entry in line["logs"])
        line["head"].update(prev=prev, logs_hash=line_hash(hashes.encode()))
        prev = line_hash(compact(line["head"]))
    write_lines(top.checkpoints, lines)


def hide_deleted_log(top):
    top.log("a").unlink()
    change(top.checkpoints, lambda lines: [
        {**line, "logs": [line_hash(compact(entry)) if entry["log"] == "a" else entry
                          for entry in line["logs"]]} for line in lines])


def in_checkpoints(edit):
    return lambda top: change(top.checkpoints, edit)


TAMPERING = {
    "last line edited": (lambda top: edit_last_line(top.log("a")), "changed"),
    "tail cut": (lambda top: cut(top.log("a"), 3), "cut"),
    "emptied": (lambda top: top.log("a").write_bytes(b""), "cut"),
    "deleted": (lambda top: top.log("a").unlink(), "deleted"),
    "all deleted": (lambda top: [top.log(name).unlink() for name in "ab"], "deleted"),
    "swapped": (swap, "swapped"),
    "chain rewritten": (lambda top: rewrite(top.log("a")), "changed"),
    "line added": (lambda top: add_line(top.log("a")), "planted"),
    "log planted": (lambda top: top.log("c").write_bytes(top.log("a").read_bytes()), "planted"),
    "checkpoints forged": (forge_checkpoints, "bad_signature"),
    "entry hidden": (hide_deleted_log, "checkpoint_changed"),
    "checkpoint removed": (in_checkpoints(lambda all: all[:1] + all[2:]), "checkpoints_cut"),
    "first checkpoint removed": (in_checkpoints(lambda all: all[1:]), "checkpoints_cut"),
    "signatures stripped": (
        in_checkpoints(lambda all: [{"head": c["head"], "logs": c["logs"]} for c in all]),
        "unsigned"),
    "checkpoints deleted": (lambda top: top.checkpoints.unlink(), "no_checkpoints"),
}


def test_the_sample_verifies_also_as_windows_saves_it(copy):
    assert findings("--key", KEY, copy)[0] == set()
    assert "signatures were not checked" in run("verify", copy).stdout
    for path in copy.rglob("*.ndjson"):
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert findings("--key", KEY, copy)[0] == set()


@pytest.mark.parametrize("tamper, kind", TAMPERING.values(), ids=TAMPERING)
def test_verify_names_the_tampering(sample, tamper, kind):
    assert check(sample, "--key", KEY)[0] == set()
    tamper(sample)
    assert check(sample, "--key", KEY)[0] == {kind}


@pytest.mark.parametrize("name", ["conversations/a.ndjson", "checkpoints.ndjson"])
def test_an_edit_of_any_line_shows(sample, name):
    part = sample.checkpoints if name.startswith("checkpoints") else sample.log("a")
    lines = part.read_bytes().splitlines(keepends=True)
    for at, line in enumerate(lines):
        edited = line.replace(b'"ts":"2', b'"ts":"1')
        part.write_bytes(b"".join(lines[:at] + [edited] + lines[at + 1:]))
        done = run("verify", "--key", KEY, *sample.verify_args)
        assert done.returncode == 1 and f"{name}:{at + 1}: " in done.stderr


def test_one_file_is_verified_against_its_history(copy):
    cut(History(copy, "a").path, 1)
    assert findings(History(copy, "a").path)[0] == {"cut"}
    assert findings(History(copy, "b").path)[0] == set()


@pytest.mark.parametrize("tail", [b'{"head":{"v":1,"se', bytes(300), b"\x01junk\n7\nmore"])
@pytest.mark.files_only
def test_a_torn_checkpoint_is_no_alarm(signing, top, keys, tail):
    signing.start().agent().ask("one")
    signing.quit()
    append(top.checkpoints, tail)
    assert check(top, "--key", keys[1])[0] == set()
    signing.start().log.expect("warn log: .*the last checkpoint was torn")
    signing.agent().ask("two")
    assert check(top, "--key", keys[1])[0] == set()


def test_a_kept_checkpoint_shows_what_the_keys_holder_rolled_back(signing, top, keys, tmp_path):
    signing.start().agent().ask("one")
    signing.quit()
    top.back_up(tmp_path / "earlier")
    signing.start().agent().ask("two")
    kept = tmp_path / "kept"
    kept.write_text(signing.command("checkpoint").stdout)
    assert json.loads(kept.read_text())["logs"][0]["lines"] == len(signing.history().lines())
    assert findings("--checkpoint", kept, "-c", signing.config_path)[0] == set()
    signing.quit()

    top.restore(tmp_path / "earlier")
    assert check(top, "--key", keys[1])[0] == set()
    assert check(top, "--checkpoint", kept)[0] == {"rolled_back"}
    for _ in range(2):
        signing.start().agent().ask("something else")
        signing.quit()
    assert check(top, "--checkpoint", kept)[0] == {"rewritten"}


@pytest.mark.parametrize("harm, kind", [
    (lambda path: cut(path, 1), "checkpoints_cut"),
    (lambda path: path.unlink(), "checkpoints_deleted")])
def test_lost_checkpoints_stay_visible_after_a_restart(signing, top, keys, harm, kind):
    signing.start().agent().ask("one")
    signing.quit()
    harm(top.checkpoints)
    assert check(top)[0] == {kind}
    signing.start()
    if not signing.database:  # That numbers the next checkpoint without reading the last.
        signing.log.expect("warn log: .*no longer ends with checkpoint")
    signing.agent().ask("two")
    assert check(top, "--key", keys[1])[0] == {"checkpoints_cut"}


LOSSES = {
    "deleted": (lambda path: path.unlink(), "is missing", "deleted"),
    "copytruncate": (lambda path: path.write_bytes(b""), "has shrunk from 3 lines to 0", "cut"),
    "cut in a line": (
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        "not valid JSON" if ON_POSTGRES else "has shrunk", "damaged"),
    "rewritten": (rewrite, "was changed or replaced", "changed"),
}


@pytest.mark.parametrize("when", [
    "open", "between runs",
    pytest.param("without the lookup file", marks=pytest.mark.files_only)])
@pytest.mark.parametrize("harm, cause, kind", LOSSES.values(), ids=LOSSES)
def test_a_lost_log_fails_its_turns_until_it_is_restored(signing, top, when, harm, cause, kind):
    agent = signing.start().agent()
    agent.ask("one", conversation="a")
    path = top.log("a")
    sound = path.read_bytes()
    if when != "open":
        signing.quit()
    harm(path)
    if when == "without the lookup file":
        (top.dir / "checkpoints.lookup").unlink()
    if when != "open":
        agent = signing.start().agent()
    signing.log.allow(r"(error|warn) server: .*a\.ndjson")
    for _ in range(2):
        refusal = agent.start("two", conversation="a").status()
        assert refusal.code() == grpc.StatusCode.DATA_LOSS and cause in refusal.details()
    assert agent.ask("hi", conversation="b")
    assert check(top)[0] == {kind}
    assert [entry["lines"] for entry in entries(top, "a")][-1] == 3

    path.write_bytes(sound)
    assert agent.ask("two", conversation="a")
    assert check(top)[0] == set()


def test_a_lost_log_fails_turns_over_http_until_its_reset(api):
    api.ask("one", conversation="c")
    Stored(api.controller).log("c").unlink()
    api.controller.log.allow(r"(error|warn) server: .*c\.ndjson")
    refused = api.post(api.protocol.request("one", "two"), conversation="c")
    assert refused.status == 403 and "is missing" in refused.error()["message"]
    assert api.controller.command("reset", "--conversation", "c").returncode == 0
    assert api.ask("Hi", conversation="c").text == "OK"


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: cut(path, 1)],
                         ids=["gone", "cut"])
def test_a_reset_lets_turns_go_on_but_hides_nothing(signing, top, keys, harm):
    agent = signing.start().agent()
    agent.ask("one")
    signing.log.allow(r"(error|warn) server: .*conversation")
    harm(top.log("default"))
    assert "had lost lines" in signing.command("reset").stdout
    assert agent.ask("two")
    assert check(top, "--key", keys[1])[0] == {"lost"}
    assert run("repair", *top.log_args("default")).returncode == 0
    problems, notes = check(top, "--key", keys[1])
    assert not problems and "repaired" in notes


def test_a_repair_of_a_stopped_history_is_signed_or_not_made(signing, top, keys):
    signing.start().agent().ask("swordfish")
    signing.quit()
    path = top.log("default")
    path.write_bytes(edited := path.read_bytes().replace(b"swordfish", b"XXX", 1))
    away = keys[0].rename(keys[0].with_suffix(".away"))
    refused = run("repair", *top.log_args("default"))
    assert refused.returncode == 1 and str(keys[0]) in refused.stderr
    assert signing.database or "could not be recorded" in refused.stderr
    assert path.read_bytes() == edited
    away.rename(keys[0])
    assert run("repair", *top.log_args("default")).returncode == 0
    problems, notes = check(top, "--key", keys[1])
    assert not problems and "repaired" in notes
    assert signing.start().agent().ask("two")


def test_planted_lines_are_not_made_good_by_a_restart(signing, top, keys):
    signing.start().agent().ask("one", conversation="a")
    top.log("b").write_bytes(top.log("a").read_bytes())
    assert check(top)[0] == {"planted"}
    signing.quit()
    add_line(top.log("a"))
    assert signing.start().agent().ask("two", conversation="a")
    said = run("verify", "--key", keys[1], *top.verify_args).stderr
    # A database has no sweep at the start, so "b" is still not in any checkpoint.
    assert (said.count("had planted lines"), said.count("was planted")) == (
        (1, 1) if signing.database else (2, 0))


@pytest.mark.files_only
def test_lines_from_before_a_crash_get_their_checkpoint_unasked(signing, top, keys):
    signing.start().agent().ask("one", conversation="a")
    assert becomes_true(lambda: entries(top, "a"))
    signing.crash()
    add_line(top.log("a"))  # As if it had been synced just before.
    append(top.log("a"), b'{"ts":"torn')
    problems, notes = check(top, "--key", keys[1])
    assert not problems and {"too_new", "torn"} <= notes
    signing.start()
    assert becomes_true(lambda: entries(top, "a")[-1]["lines"] == 4)
    signing.quit()
    problems, notes = check(top, "--key", keys[1])
    assert not problems and "too_new" not in notes


@pytest.mark.files_only
def test_an_older_history_is_adopted_unchanged(signing, top, keys):
    shutil.copytree(ROOT / "t/samples/1.0.0/history", top.dir)
    original = (ROOT / "t/samples/original/sidecar.ndjson").read_bytes()
    names = [f"rust-{number}" for number in range(1100)]  # More than one checkpoint takes.
    for name in names:
        History(top.dir, name).write(original)
    before = {path: path.read_bytes() for path in top.dir.rglob("*.ndjson")}
    assert signing.start().command("checkpoint").returncode == 0
    signing.quit()
    assert {path: path.read_bytes() for path in before} == before
    assert check(top, "--key", keys[1])[0] == set()

    # No chain covers this line. And damage to the lookup file must hide nothing.
    top.log("rust-7").write_bytes(original.replace(b'"user"', b'"user" ', 1))
    lookup = (top.dir / "checkpoints.lookup").read_bytes()
    (top.dir / "checkpoints.lookup").write_bytes(lookup[:256] + bytes(len(lookup) - 256))
    agent = signing.start().agent()
    signing.log.allow("error server: .*rust-7")
    assert "was changed" in agent.start("hi", conversation="rust-7").status().details()
    assert agent.ask("hi", conversation="rust-8")
    assert check(top, "--key", keys[1])[0] == {"changed"}


def test_a_key_that_is_added_changed_and_taken_away(sandbox, keys):
    controller, other = sandbox.controller().start(), make_key(sandbox.dir, "other")
    agent, top = controller.agent(), Stored(controller)

    def problems_after(private, *publics):
        controller.reload({"history.signing_key_file": private and str(private)})
        agent.ask("hi")
        return check(top, *(part for key in publics for part in ("--key", key)))[0]

    assert problems_after(None, keys[1]) == {"unsigned"}
    assert problems_after(keys[0], keys[1]) == set()
    assert "signed_later" in check(top, "--key", keys[1])[1]
    assert problems_after(other[0], other[1]) == {"unknown_key"}
    assert problems_after(other[0], keys[1], other[1]) == set()
    assert problems_after(None, keys[1], other[1]) == {"unsigned"}


def test_wrong_keys_and_kept_files_are_refused(signing, keys, copy):
    assert "no Ed25519 public key" in run("verify", "--key", keys[0], copy).stderr
    assert "is not a checkpoint" in run("verify", "--checkpoint", keys[1], copy).stderr
    signing.configure({"history.signing_key_file": str(keys[1])})
    assert "no Ed25519 private key" in signing.command("-t").stderr


def test_the_manuals_check_with_openssl_alone(copy):
    manual = (ROOT / "man/tightbeam-record.7").read_text()
    script = re.search(r"WITH OPENSSL\n.*?\.Bd -literal[^\n]*\n(.*?)\.Ed", manual, re.S)[1]
    shutil.copy(KEY, copy / "public.pem")
    line = subprocess.check_output([BINARY, "checkpoint", copy])
    for text, status in (line, 0), (line.replace(b'"ts":"2', b'"ts":"1'), 1):
        (copy / "checkpoint.json").write_bytes(text)
        done = subprocess.run(["sh", "-ec", script.replace(r"\e", "\\")], cwd=copy,
                              capture_output=True, text=True)
        assert done.returncode == status and "Signature Verifi" in done.stdout, done.stderr
