"""/readyz and gRPC's health say whether turns can be stored, also while none is tried."""

import contextlib
import errno

import pytest

from fakes.held_calls import HeldCalls
from harness.figures import get, with_metrics
from harness.small_volume import small_volume
from harness.waiting import becomes_true


def assert_unready(controller, reason):
    assert becomes_true(lambda: reason in get(controller, "/readyz")[1]), get(controller, "/readyz")
    assert get(controller, "/readyz")[0] == 503 and not controller.agent().is_serving()
    controller.log.wait("warn server: not ready: ")


def assert_recovers(controller):
    assert becomes_true(lambda: get(controller, "/readyz") == (200, "ok\n"))
    agent = controller.agent()
    assert agent.is_serving() and agent.ask("hi", conversation="afterwards") == "hi"


@pytest.fixture
def controller(sandbox):
    return with_metrics(sandbox).start()


@pytest.fixture
def own_volume(sandbox, monkeypatch):
    """A controller whose history is a tmpfs of 1 MiB, and a function that runs a script there."""
    controller = with_metrics(sandbox)
    with small_volume(controller, monkeypatch, mib=1) as run:
        yield controller.start(), run


@pytest.mark.parametrize("harm, cure, reason", [
    ("mount --bind log log && mount -o remount,bind,ro log", "umount log", "Read-only file system"),
    ("! cat /dev/zero > log/filler", "rm log/filler", "No space left on device; make room"),
], ids=["read-only", "full"])
def test_a_volume_that_takes_no_writes(own_volume, harm, cure, reason):
    controller, run = own_volume
    run(harm)
    assert_unready(controller, reason)
    run(cure)
    assert_recovers(controller)


def test_a_full_volume_still_lets_the_operator_erase(own_volume):
    controller, run = own_volume
    controller.agent().ask("x " * 100000, conversation="old")
    run("! cat /dev/zero > log/filler")
    assert_unready(controller, "No space left on device")
    done = controller.command("erase", "--conversation", "old")
    assert done.returncode == 0, done.stderr
    assert_recovers(controller)


@pytest.mark.parametrize("is_replaced", [False, True], ids=["gone", "replaced"])
def test_a_directory_that_has_moved(controller, is_replaced):
    history = controller.dir / "log"
    moved = history.rename(controller.dir / "moved")
    if is_replaced:
        history.mkdir()
    assert_unready(controller, f"{history} was removed or replaced")
    if is_replaced:
        controller.log.allow("log worker .* exited with status")
        controller.kill(controller.worker_pid("log"))
        controller.log.expect("error log: .* was removed or replaced")  # It is not locked.
        assert list(history.iterdir()) == []
    moved.rename(history)
    assert_recovers(controller)


def test_a_history_at_its_limit(sandbox):
    controller = with_metrics(sandbox, changes={"history.max_mib": 1})
    filler = controller.history("old").path
    filler.parent.mkdir(parents=True)
    filler.write_bytes(b"\n" * 2**20)
    assert_unready(controller.start(), "raise history.max_mib")
    filler.unlink()
    assert_recovers(controller)


def test_a_log_worker_that_does_not_answer(disk, sandbox):
    """It syncs a checkpoint itself. The watchdog has more patience here."""
    controller = disk.run(with_metrics(sandbox, changes={"hang_timeout": 120}).start)
    controller.agent().ask("hi")
    with disk.holding(lambda path: path.endswith("checkpoints.ndjson")):
        turn = controller.agent().start("again")
        assert_unready(controller, "the log worker has not answered for 5 s")
    assert turn.text() == "again"
    assert_recovers(controller)


def test_a_sync_that_hangs(disk, sandbox):
    controller = disk.run(with_metrics(sandbox).start)
    agent = controller.agent()
    agent.ask("hi")
    with disk.holding(lambda path: path.endswith("stuck.ndjson")):
        turn = agent.start("hi", conversation="stuck")
        assert_unready(controller, "a sync has not ended within 5 s")
    assert turn.text() == "hi"
    assert_recovers(controller)


def test_syncs_that_fail(disk, sandbox):
    controller = disk.run(with_metrics(sandbox).start)
    usual = disk.handle
    disk.handle = lambda call: call.answer(errno.EIO) if "/#" in call.path else usual(call)
    assert_unready(controller, "Input/output error")
    disk.handle = usual
    assert_recovers(controller)


def test_one_damaged_conversation_does_not_count(controller):
    controller.history("bad").path.mkdir(parents=True)
    assert controller.agent().start("hi", conversation="bad").status().code()
    controller.log.expect("error server: .*bad.ndjson")
    controller.kill_worker("log")  # Its successor is asked at once.
    assert controller.agent().ask("hi") == "hi"
    assert get(controller, "/readyz") == (200, "ok\n") and not controller.log.find("not ready")


def test_a_mount_that_landlock_refuses_is_named(sandbox):
    """There a rule is accepted and has no effect, so here the rule is dropped."""
    controller = sandbox.controller()
    with contextlib.closing(HeldCalls(["landlock_add_rule"], lambda call: call.answer())) as calls:
        log = calls.run(controller.launch).log
        if "Landlock is not" in log.wait("Landlock is not available|error ").string:
            controller.quit()
            pytest.skip("this kernel has no Landlock")
        assert controller.master.wait() == 1
    log.expect(r"error log: Landlock refuses all access to .*/log, .*; set history\.dir to")
    log.allow("error (master|query): |exited with status")
