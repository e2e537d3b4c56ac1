"""With a known bug put back, t/disk or the kill loop fails."""

import contextlib
import functools
import re
import subprocess

import pytest

from harness import ROOT
from harness.kill_loop import KillLoop, number_the_answers
from harness.process import Process
from harness.sandbox import Sandbox

pytestmark = pytest.mark.mutation

KILLS_MAX = 1000
NOT_ON_DISK = "was acknowledged, but is not on disk"
NOT_FOUND = "is not found in"
DAMAGE = "needs a repair|a false alarm"  # Whichever check meets it first.
RESEND = ("store/logfile.c", "; strcmp(chain.hash.hex, log->chain.hash.hex) != 0;", "; false;")

# Each has a source under src, a text that it holds once, what replaces that, and the complaint.
BUGS = {
    "an ack before the sync": (
        "store/log_requests.c", "    tb_list_append(&state.unsynced, &log->unsynced);",
        "acknowledge(log, status, &err); tb_list_append(&state.unsynced, &log->unsynced);",
        NOT_ON_DISK),
    "a sync is retried": (
        "store/logfile.c", "if (error != 0)", "if (error != 0 && fdatasync(log->fd) != 0)",
        NOT_ON_DISK),
    "a read trusts the cache": (
        "core/file.c", "POSIX_FADV_DONTNEED", "POSIX_FADV_NORMAL",
        f"{NOT_ON_DISK}|is not a checkpoint"),
    "a read trusts the entry": (
        "store/log_requests.c",
        "tb_log_sync_need_entry(&log->sync, tb_logfile_path(log->file));\n"
        "    tb_log_sync_begin(&log->sync, on_load_synced);",
        "tb_log_sync_begin(&log->sync, on_load_synced);", NOT_ON_DISK),
    "an ack before the totals": (
        "store/log_requests.c", "tb_log_sync_need_totals(&log->sync);", "", "before its tokens"),
    "a directory is trusted": (
        "store/log_requests.c", "log->dir->is_stored |= error == 0;", "log->dir->is_stored = true;",
        NOT_ON_DISK),
    "the inbox is trusted": (
        "store/inbox_db.c", "tb_file_sync_and_evict(db->path)",
        "tb_file_write(db->path, O_APPEND, TB_STR(\"\"), true)", NOT_ON_DISK),
    "a resend is doubled": (*RESEND, "is doubled"),
    "only a last line is torn": (
        "store/torn.c", "is_crash || has_binary(next.text)", "is_crash", DAMAGE),
    "a line goes with its torn newline": (
        "store/torn.c", "tb_json_is_valid(line) ? line", "false ? line",
        DAMAGE),
}
RELAYED_BUGS = {
    "an ack before the sync": BUGS["an ack before the sync"],
    "a sync is retried": (*BUGS["a sync is retried"][:3], "follows a lost line"),
    "a resend is doubled": ("store/logfile.c", "if (id.number <= stored)", "if (false)", "doubled"),
    "a writer goes on after a failure": (
        "store/log_requests.c", "if (log->has_failed)", "if (false)",
        "was written after a failure"),
    "a reply ends only one append": (
        "store/client.c", "oldest->id > msg->id", "oldest->id != msg->id", "never end"),
    "a reply ends later appends": (
        "store/client.c", "oldest->id > msg->id", "oldest->type != TB_IPC_APPEND && "
        "oldest->id > msg->id", NOT_ON_DISK),
    "a written line counts as synced": (
        "store/logfile.c", "id, log->synced_seq)", "id, log->chain.seq)", DAMAGE),
    "a tear is judged by kinds": (
        "store/torn.c", 'tb_json_get(root, "synced") ?', "false ?", DAMAGE),
    "a new entry is not synced": (
        "store/logfile.c", "*needs_entry = !log->entry_synced;", "*needs_entry = false;",
        NOT_ON_DISK),
    "keys stay in memory": (
        "store/log_requests.c", "tb_answers_flush(parts.answers);", "", NOT_FOUND),
    "a file that lacks keys is kept": (
        "store/answers.c", "    unlink(answers->path);\n    end_rebuild(answers);\n"
        "    answers->is_lacking = true;", "end_rebuild(answers);", NOT_FOUND),
    "a rebuild is trusted before its end": (
        "store/answers.c", "tb_answer_file_create(answers->partial_path)",
        "tb_answer_file_create(answers->path) && tb_answer_file_create(answers->partial_path)",
        NOT_FOUND),
    "a lookup is not sent again": ("store/client.c", "tb_lookup_resend();", "", "never end"),
}


def build(target, directory, path, old, new):
    source = (ROOT / "src" / path).read_text()
    assert source.count(old) == 1, "the code has changed; change its mutation to match"
    mutant = directory / "tightbeam"
    mutant.with_suffix(".c").write_text(source.replace(old, new))
    subprocess.run(["make", "-s", target, f"MUTANT={mutant}"], cwd=ROOT, check=True)
    return mutant


@pytest.mark.parametrize("workload, bug", [
    pytest.param(workload, bug, id=f"{workload}: {name}")
    for workload, bugs in {"log worker": BUGS, "relayed turns": RELAYED_BUGS}.items()
    for name, bug in bugs.items()
])
def test_a_disk_fault_shows_the_bug(workload, bug, tmp_path):
    *change, complaint = bug
    mutant = build("disk-mutant", tmp_path, *change)
    done = subprocess.run([mutant, workload], capture_output=True, text=True)
    print(done.stderr)
    assert done.returncode == 1 and re.search(complaint, done.stderr)


def test_the_kill_loop_shows_a_doubled_resend(tmp_path, monkeypatch):
    mutant = build("server-mutant", tmp_path, *RESEND)
    monkeypatch.setattr("harness.instance.Process", functools.partial(Process, binary=mutant))
    with contextlib.closing(Sandbox()) as sandbox:
        provider = sandbox.provider()
        number_the_answers(provider)
        loop = KillLoop(sandbox.controller(provider), seed=0)
        with loop.load():
            # The kill must fall between a write and its acknowledgement.
            while not loop.differing() and loop.kills.total() < KILLS_MAX:
                loop.kill(victims=("log worker",))
        print(dict(loop.kills))
        with pytest.raises(AssertionError, match="differ from what was seen"):
            loop.judge()
