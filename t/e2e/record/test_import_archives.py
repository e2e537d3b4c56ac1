"""Archives as people make them, odd ones, and imports that are cut short."""

import gzip
import lzma
import signal
import subprocess
import tarfile

import pytest

from fakes import DEADLINE
from harness import BINARY
from harness.archives import export, import_into, members, pack, try_import
from harness.process import environment, run
from harness.spending import total
from harness.waiting import becomes_true

LINE = b'{"role":"user","content":[{"type":"text","text":"Hi"}]}\n'
LOG = ("conversations/a.ndjson", LINE)


def special(name, kind, target=""):
    info = tarfile.TarInfo(name)
    info.type, info.linkname = kind, target
    return info


def tar(*words):
    return subprocess.run(["tar", "-cf", "-", *words], capture_output=True, check=True).stdout


def files(top):
    return {path for path in top.rglob("*") if "checkpoints" not in path.name}


@pytest.mark.files_only
def test_archives_as_people_make_them(sandbox, controller):
    controller.agent().ask("Hi", conversation="a")
    assert controller.command("conversations").returncode == 0
    controller.quit()
    log = controller.dir / "log"
    for name in ("._conversations", "conversations/._a.ndjson", ".DS_Store", "notes é.txt"):
        (log / name).write_bytes(b"\0\5\26\7")
    made = [
        tar("-C", log, "."), tar("-z", "-C", controller.dir, "log"), tar("--format=pax", log),
        tar("--format=v7", "-C", log, "."), gzip.compress(export(controller)),
        tar("--exclude=checkpoints*", "-C", log, "."),
    ]
    for archive in made:
        fresh = sandbox.controller()
        report = import_into(fresh, archive)
        assert report["imported"] == 1 and report["foreign_files"] <= 1
        assert import_into(fresh, archive)["imported"] == 0
        assert fresh.history("a").lines() == controller.history("a").lines()
        assert total(fresh)["attempts"] == 1
        assert import_into(controller, archive)["spending_sums"] == 0


def test_odd_archives_are_refused_with_the_cause_and_write_nothing(sandbox):
    controller = sandbox.controller()
    outside = sandbox.dir / "outside"
    outside.mkdir()
    with open(outside / "conversation.ndjson", "wb") as holes:
        holes.truncate(1 << 30)
    sparse = tar("--sparse", "-C", outside, "conversation.ndjson")
    (outside / "conversation.ndjson").unlink()
    huge = tarfile.TarInfo("conversation.ndjson")
    huge.size = 1 << 60
    whole = pack(LOG, ("conversations/b.ndjson", LINE))
    cases = [
        (pack(LOG, ("../conversation.ndjson", LINE)), "leads out"),
        (pack(LOG, ("conversations/../../../outside/x.ndjson", LINE)), "leads out"),
        (pack(LOG, (f"{outside}/conversation.ndjson", LINE)), "leads out"),
        (pack(special("conversations", tarfile.SYMTYPE, str(outside)), LOG), "is a link"),
        (pack(LOG, special("router.ndjson", tarfile.LNKTYPE, "../signing.pem")), "is a link"),
        (pack(LOG, special("conversation.ndjson", tarfile.CHRTYPE)), "a device or a pipe"),
        (pack(LOG, special("conversation.ndjson", tarfile.FIFOTYPE)), "a device or a pipe"),
        (pack(LOG, ("./conversations//a.ndjson", LINE)), "twice"),
        (whole + whole, "twice"),
        (pack(LOG, ("old/conversation.ndjson", LINE)), "not in the same history"),
        (pack(LOG, ("x" * 5000, LINE)), "longer than"),
        (pack(LOG, ("spending.jsonl", b"junk\nmore\n")), "spending.jsonl:1"),
        (pack(LOG, ("paused.json", b"[]")), "paused.json"),
        (pack(("\x1b[2J.txt", LINE)), "no file of a history"),
        (sparse, "sparse"),
        (huge.tobuf() + bytes(4096), "half of the free room"),
        (b"", "only with -i"),
        (LINE * 100, "not a whole tar archive"),
        (lzma.compress(whole), "xz -d"),
        (gzip.compress(whole)[:-30], "archive"),
        (whole + b"junk" * 200, "cut short or damaged"),
        *[(whole[:size], "cut short") for size in (512, 530, 1024, 1200, 2048)],
    ]
    assert try_import(controller, b"").status == 1
    before = files(sandbox.dir)
    for archive, cause in cases:
        done = try_import(controller, archive)
        assert done.status == 1 and cause in done.errors and "\x1b" not in done.errors, cause
        assert files(sandbox.dir) == before


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
def test_an_archive_that_passes_the_limit_is_refused_whole(sandbox, is_running):
    controller = sandbox.controller(None, {"history.max_mib": 1})
    if is_running:
        controller.start()
    done = try_import(controller, pack(LOG, ("conversations/b.ndjson", LINE * 20000)))
    assert done.status == 1 and "history.max_mib" in done.errors
    assert not controller.history("a").exists()
    assert import_into(controller, pack(LOG))["imported"] == 1


@pytest.mark.parametrize("victim", ["command", "log worker", "command alone"])
@pytest.mark.files_only
def test_a_killed_import_leaves_no_half_log_and_can_be_finished(sandbox, victim):
    controller = sandbox.controller()
    if victim != "command alone":
        controller.start()
    archive = pack(*[(f"conversations/c{number}.ndjson", LINE * 20) for number in range(400)])
    (sandbox.dir / "backup.tar").write_bytes(archive)
    log = controller.dir / "log"
    with open(sandbox.dir / "backup.tar", "rb") as source, subprocess.Popen(
        [BINARY, "import", "-c", controller.config_path], stdin=source, stdout=subprocess.DEVNULL
    ) as command:
        while command.poll() is None and not (log / "conversations/c0.ndjson").exists():
            continue
        if victim == "log worker":
            controller.kill_worker("log")
        else:
            command.kill()
    if victim == "command alone":
        controller.start()
    assert becomes_true(lambda: not list(log.rglob("*.importing")))
    assert {path.read_bytes() for path in log.glob("conversations/*")} == {LINE * 20}
    assert run("verify", log).returncode == 0

    import_into(controller, archive)
    assert members(archive).items() <= members(export(controller)).items()


@pytest.mark.files_only
def test_an_erasure_of_what_is_being_imported_leaves_a_sound_history(controller):
    archive, logs = controller.dir / "many.tar", controller.dir / "log/conversations"
    archive.write_bytes(pack(*[(f"conversations/c{n:03}.ndjson", LINE) for n in range(200)]))
    with archive.open() as stdin, subprocess.Popen(
        [BINARY, "import", "-c", controller.config_path],
        stdin=stdin, stderr=subprocess.PIPE, env=environment(),
    ) as importing:
        while not (logs / "c005.ndjson.importing").exists() and importing.poll() is None:
            continue
        importing.send_signal(signal.SIGSTOP)
        try:
            was_pending = (logs / "c003.ndjson.importing").exists()
            erased = controller.command("erase", "--conversation", "c003")
        finally:
            importing.send_signal(signal.SIGCONT)
        errors = importing.communicate(timeout=DEADLINE)[1]
    assert erased.returncode == 0
    assert importing.returncode == 0 or (was_pending and b"erased during the import" in errors)
    import_into(controller, archive.read_bytes())
    assert len(list(logs.iterdir())) == 199 and not list(logs.glob("c003*"))
    assert run("verify", controller.dir / "log").returncode == 0
