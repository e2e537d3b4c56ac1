"""A history survives export and import, and its conversations, budgets and proof go on."""

import concurrent.futures
import os
import pty
import re
import shutil
import subprocess
import threading
from pathlib import Path

import grpc
import pytest

from fakes import DEADLINE
from harness import BINARY, markdown
from harness.archives import export, import_into, members, sign, try_export, try_import, verify
from harness.clients import ClientsRig
from harness.erasure import assert_verifies
from harness.process import environment, run
from harness.spending import PRICED, not_near_midnight, total
from harness.waiting import becomes_true

ROOT = Path(__file__).parents[3]


def reasons(report):
    return {each["conversation"]: each["reason"] for each in report["skipped"]}


def is_sound(controller):
    assert_verifies(controller)
    return True


def remove_log(controller, name):
    if controller.database:
        controller.database.query("DELETE FROM logs WHERE name = %s", name)
    else:
        controller.history(name).path.unlink()


@pytest.fixture
def origin(sandbox, provider):
    """It runs, signs, and has the conversations "work" and "private"."""
    controller = sandbox.controller(provider, PRICED)
    sign(controller)
    agent = controller.start().agent()
    agent.ask("Plan the week", conversation="work")
    agent.ask("A secret", conversation="private")
    return controller


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_an_export_under_load_verifies_and_goes_on_elsewhere(sandbox, provider, origin, is_running):
    stop, answered = threading.Event(), {"a": 0, "b": 0, "c": 0}

    def talk(name, agent):
        while not stop.is_set():
            agent.ask(f"{name}{answered[name]}", conversation=name)
            answered[name] += 1

    with concurrent.futures.ThreadPoolExecutor() as pool:
        talks = [pool.submit(talk, name, origin.agent()) for name in answered]
        try:
            assert becomes_true(lambda: min(answered.values()) > 1)
            for _ in range(3):
                before, archive = dict(answered), export(origin)
                checked = verify(archive, "--key", origin.dir / "public.pem")
                assert checked.status == 0, checked.errors
        finally:
            stop.set()
    assert [each.result() for each in talks] == [None] * 3

    fresh = sandbox.controller(provider)
    if is_running:
        fresh.start()
    assert import_into(fresh, archive)["imported"] == 5
    for name in answered:
        assert fresh.history(name).read() == members(archive)[
            f"conversations/{name}.ndjson"
        ]
    assert is_sound(fresh)
    agent = (fresh if is_running else fresh.start()).agent()
    for name, count in before.items():
        agent.ask("And now?", conversation=name)
        sent = [text for role, text in provider.last.dialogue if role == "user"]
        assert sent[:count] == [f"{name}{number}" for number in range(count)]
    assert "work" in fresh.command("search", "Plan the week").stdout
    assert is_sound(fresh)


@pytest.mark.parametrize("sample", ["original", "1.0.0", "v1", "v2", "with-clients"])
@pytest.mark.files_only
def test_each_stored_format_survives_byte_for_byte(sandbox, sample):
    old, new = sandbox.controller(), sandbox.controller()
    source = ROOT / "t/samples" / sample
    log = old.dir / "log"
    shutil.copytree(source / "history" if (source / "history").exists() else source, log)
    line, long_name = b'{"role":"user","content":[]}', old.history("n" * 128).path
    old.history("n" * 128).write(b"\xef\xbb\xbf" + line + b"\r\n\r\n" + line)
    for path in log.glob("*.ndjson"):
        if path.stem not in ("conversation", "router"):
            path.rename(log / "conversations" / path.name)
    Path(f"{long_name}.torn").write_bytes(b"\0\xff{")
    Path(f"{long_name}.damaged").write_bytes(b"junk\n")
    import_into(new, export(old))

    def kept(controller):
        top = controller.dir / "log"
        return {
            path.relative_to(top): path.read_bytes() for path in top.rglob("*")
            if re.search(r"(?<!checkpoints)\.ndjson|inbox", path.name)
        }

    assert len(kept(old)) > 3 and kept(new) == kept(old)
    assert total(new) == total(old) and is_sound(new)


def test_a_backup_has_no_key_and_nothing_derived(origin):
    (origin.dir / "log").mkdir(exist_ok=True)
    shutil.copy(origin.dir / "signing.pem", origin.dir / "log")
    assert origin.command("conversations").returncode == 0
    done = try_export(origin)
    assert done.status == 0 and (origin.database or "left out signing.pem" in done.errors)
    assert set(members(done.output)) == {
        "checkpoints.ndjson", "spending.jsonl", "budgets.jsonl", "conversations/work.ndjson",
        "conversations/private.ndjson",
    }


def test_one_conversation_verifies_without_showing_another(sandbox, origin):
    archive, key = export(origin, "--conversation", "work"), origin.dir / "public.pem"
    assert b"private" not in archive and b"secret" not in archive
    assert verify(archive, "--key", key).status == 0
    assert verify(archive, "--key", sign(sandbox.controller())).status == 1
    edited = verify(archive.replace(b'"text":"OK"', b'"text":"NO"'), "--key", key)
    assert edited.status == 1 and "work.ndjson" in edited.errors
    subprocess.run(["tar", "-xC", sandbox.dir, "--one-top-level=out"], input=archive, check=True)
    assert run("verify", "--key", key, sandbox.dir / "out").returncode == 0
    for unknown in (["--conversation", "nothing"], ["--client", "nobody"]):
        done = try_export(origin, *unknown)
        assert (done.status, done.output) == (1, b"") and "no such conversation" in done.errors


@pytest.mark.parametrize("tampering", ["edited", "cut", "deleted", "junk"])
def test_tampering_is_named_and_stays_visible(sandbox, origin, tampering):
    origin.quit()
    work = origin.history("work")
    text = work.read()
    work.tamper({
        "edited": text.replace(b'"OK"', b'"NO"'), "cut": work.lines()[0] + b"\n", "deleted": b"",
        "junk": b"junk\n" + text,
    }[tampering])
    if tampering == "deleted":
        remove_log(origin, "work")
    done = try_export(origin)
    assert done.status == 1 and "work" in done.errors
    assert verify(done.output).status == 1
    assert try_export(origin, "--conversation", "private").status == 0

    fresh = sandbox.controller()
    refused = try_import(fresh, done.output)
    assert refused.status == 1 and "nothing was imported" in refused.errors
    assert not fresh.history("private").exists()
    import_into(fresh, done.output, "--allow-damaged")
    assert fresh.history("private").lines() == origin.history("private").lines()
    assert fresh.history("work").lines() == work.lines()


def test_a_terminal_and_a_full_disk_get_no_archive(origin):
    command = [BINARY, "export", "-c", origin.config_path]
    terminal = pty.openpty()
    with open("/dev/full", "wb") as full:
        for output, cause in [(terminal[1], "not for a terminal"), (full, "No space left")]:
            done = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True)
            assert done.returncode > 0 and cause in done.stderr
    for end in terminal:
        os.close(end)


def test_nothing_is_overwritten_and_spending_counts_once(sandbox, provider, origin):
    other = sandbox.controller(provider, PRICED).start()
    other.agent().ask("Mine", conversation="private")
    first = export(origin)
    assert reasons(import_into(other, first)) == {"private": "different"}
    assert other.history("private").texts() == ["Mine", "OK"]
    assert total(other)["attempts"] == 3

    other.agent().ask("More", conversation="work")
    other.restart()
    assert reasons(import_into(other, first)) == {"private": "different", "work": "gone_on"}
    assert total(other)["attempts"] == 4

    origin.agent().ask("Later", conversation="later")
    assert import_into(other, export(origin))["imported"] == 1
    assert total(other)["attempts"] == 5

    assert set(reasons(import_into(origin, first)).values()) == {"same"}
    assert total(origin)["attempts"] == 3
    assert reasons(import_into(origin, export(other)))["work"] == "shorter"
    assert total(origin) == total(other)


@not_near_midnight
def test_a_running_instance_sees_answers_budgets_and_pauses(sandbox, protocol):
    old = ClientsRig(sandbox, {"ci": {}, "web": {}, "bot": {}}, PRICED).start()
    old.provider.reply("Hello")
    first = old.http("web").post(protocol.request("Hi"))
    old.agent("ci").ask("Hi")
    assert old.controller.command("client", "pause", "bot").returncode == 0

    new = ClientsRig(sandbox, {"ci": {}, "web": {}, "bot": {}}, PRICED).start()
    new.http("web").post(protocol.request("Unrelated"))
    assert import_into(new.controller, export(old.controller))["paused"] == ["bot"]
    second = new.http("web").post(protocol.request("Hi", *first.answer().messages, "And?"))
    assert second.conversation == first.conversation
    assert new.figures("ci")["spent_usd"] == old.figures("ci")["spent_usd"]
    assert new.figures("ci")["spent_usd"]["day"] > 0
    with pytest.raises(grpc.RpcError, match="paused"):
        new.agent("bot").ask("Hi")
    assert set(members(export(new.controller, "--client", "ci"))) == {
        "checkpoints.extract.ndjson", "clients/ci/conversation.ndjson",
    }


def test_a_vanished_conversation_is_restored_and_an_erased_one_only_if_asked(provider, origin):
    archive = export(origin)
    assert origin.command("erase", "--conversation", "private").returncode == 0
    remove_log(origin, "work")
    report = import_into(origin, archive)
    assert (report["imported"], reasons(report)) == (1, {"private": "erased"})
    assert not origin.history("private").exists()
    origin.agent().ask("More", conversation="work")
    assert provider.last.dialogue[0] == ("user", "Plan the week")

    assert import_into(origin, archive, "--restore-erased")["imported"] == 1
    origin.agent().ask("More", conversation="private")
    assert provider.last.dialogue[0] == ("user", "A secret")
    assert is_sound(origin)


def test_an_older_backup_does_not_undo_an_erasure_that_a_newer_one_records(sandbox, origin):
    older, fresh = export(origin), sandbox.controller()
    assert origin.command("erase", "--conversation", "private").returncode == 0
    import_into(fresh, export(origin))
    assert reasons(import_into(fresh, older)) == {"private": "erased", "work": "same"}
    origin.agent().ask("Afresh", conversation="private")
    assert import_into(fresh, export(origin))["imported"] == 1
    assert fresh.history("private").texts() == ["Afresh", "OK"]


@pytest.mark.files_only
def test_the_guides_commands_work(sandbox, provider, origin):
    origin.quit()
    new = sandbox.controller(provider, {"history.dir": str(origin.dir / "new")})
    (origin.dir / "new.conf").write_text(new.config_path.read_text())
    (sandbox.dir / "tightbeam").symlink_to(BINARY)
    done = subprocess.run(
        ["bash", "-euo", "pipefail"], cwd=origin.dir, capture_output=True, text=True,
        input="\n".join(markdown.commands((ROOT / "docs/backup.md").read_text())),
        env=environment({"PATH": f"{sandbox.dir}:{os.environ['PATH']}"}), timeout=DEADLINE,
    )
    assert done.returncode == 0, done.stderr
    assert "2 imported, 0 skipped" in done.stdout and "0 imported, 2 skipped" in done.stdout

    new.start().agent().ask("More", conversation="work")
    (kept,) = (origin.dir / "new/imports").iterdir()
    again = export(new, "--import", kept.stem)
    assert members(again)["conversations/work.ndjson"] == origin.history("work").read()
    assert verify(again, "--key", origin.dir / "public.pem").status == 0


def test_a_conversation_that_the_server_has_found_empty_goes_on(sandbox, provider, origin):
    fresh = sandbox.controller(provider).start()
    with pytest.raises(grpc.RpcError):
        fresh.agent().ask("Hi", conversation="work", model="unknown")
    fresh.command("reset", "--conversation", "work")
    assert import_into(fresh, export(origin))["imported"] == 2
    fresh.agent().ask("More", conversation="work")
    assert provider.last.dialogue[0] == ("user", "Plan the week")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act for another user")
@pytest.mark.files_only
def test_an_import_by_root_leaves_the_files_to_the_historys_owner(sandbox, origin):
    fresh = sandbox.controller()
    (fresh.dir / "log").mkdir()
    os.chown(fresh.dir / "log", 65534, 65534)
    sandbox.dir.chmod(0o755)
    assert import_into(fresh, export(origin))["imported"] == 2
    assert {path.stat().st_uid for path in (fresh.dir / "log").rglob("*")} == {65534}


@pytest.mark.parametrize("name, conversations, attempts", [("whole", 2, 2), ("one", 1, 0)])
def test_a_stored_export_still_verifies_and_imports(sandbox, name, conversations, attempts):
    samples, fresh = ROOT / "t/samples/exports", sandbox.controller()
    archive = (samples / f"{name}.tar").read_bytes()
    report = import_into(fresh, archive, "--key", samples / "public.pem")
    assert (report["imported"], total(fresh)["attempts"]) == (conversations, attempts)
    assert fresh.history("work").texts() == ["Second", "OK"]


@pytest.mark.parametrize("name", ["long", "private"])
@pytest.mark.files_only
def test_an_erasure_during_an_export_leaves_no_usable_archive(sandbox, origin, name):
    origin.agent().ask("More than a pipe holds. " * 20_000, conversation="long")
    with subprocess.Popen([BINARY, "export", "-c", origin.config_path], env=environment(),
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as exporting:
        start = exporting.stdout.read(1)
        assert origin.command("erase", "--conversation", name).returncode == 0
        rest, errors = exporting.communicate(timeout=DEADLINE)
    assert exporting.returncode == 1 and b"erased or replaced meanwhile" in errors
    assert verify(start + rest).status != 0
    assert try_import(sandbox.controller(), start + rest).status != 0
    assert f"conversations/{name}.ndjson" not in members(export(origin))
