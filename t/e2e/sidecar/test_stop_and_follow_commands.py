"""`tightbeam-daemon cancel` and `watch`, and Ctrl-C on `send`."""

import contextlib
import os
import re
import select
import signal

import pytest

from fakes import DEADLINE, images
from harness import procfs
from harness.real_runtime import Gate, StoppableTask, bash, say
from harness.terminal import CTRL_C
from harness.waiting import becomes_true

ESCAPE = "\x1b]0;title\x07"
RELEASED = os.environ.get("TB_TEST_RELEASED_BINARY")
CANCELLED = "tightbeam: the task was cancelled\n"


@pytest.fixture
def agent(sandbox, daemon):
    return sandbox.real_runtime(daemon)


@contextlib.contextmanager
def running(daemon, *args):
    """A command that a failing test does not wait for."""
    with daemon.spawn(*args) as command:
        try:
            yield command
        finally:
            command.kill()


def interrupt(command):
    """Returns what it printed to stderr. A shell leaves its loop only if the signal ended it."""
    command.send_signal(signal.SIGINT)
    assert command.wait(DEADLINE) == -signal.SIGINT
    return command.stderr.read()


def catches_sigint(pid):
    mask = re.search(rb"SigCgt:\s*(\w+)", procfs.read(pid, "status"))[1]
    return int(mask, 16) & 1 << signal.SIGINT - 1


def test_cancel_says_what_it_did(daemon, agent, provider):
    provider.hold("Once")
    with running(daemon, "send", "Go") as send:
        assert send.stdout.read(4) == "Once"
        for said in "the task was cancelled\n", "no task is running\n":
            done = daemon.run("cancel")
            assert (done.returncode, done.stdout, done.stderr) == (0, said, "")
        assert send.wait(DEADLINE) == 1 and "the task was cancelled" in send.stderr.read()
    daemon.quit()
    done = daemon.run("cancel")
    assert done.returncode == 1 and f"cannot connect to {daemon.socket_path}" in done.stderr


def test_after_ctrl_c_and_reset_no_further_round_runs(sandbox, daemon, agent, provider):
    gate = Gate(sandbox.dir)
    provider.improvise = lambda asked: [gate.call if ("user", "Go") in asked.dialogue else "OK"]
    with running(daemon, "send", "Go") as send:
        (shell,) = gate.runs()
        assert interrupt(send) == CANCELLED
    assert becomes_true(lambda: not procfs.is_alive(shell))
    assert daemon.run("reset").returncode == 0
    assert say(daemon, "Next") == "OK\n" and provider.last.dialogue == [("user", "Next")]
    assert gate.runs() == [shell] and len(provider.requests) == 2


def test_ctrl_c_withdraws_a_queued_message_and_leaves_the_running_task(daemon, agent, provider):
    reply = provider.hold("Once")
    other = daemon.sent("First")
    with daemon.terminal("send", "Second") as send:
        send.expect("waits its turn")
        send.type(CTRL_C)
        assert send.wait() == -signal.SIGINT and send.shown.endswith(CANCELLED)
    reply.finish(" more")
    assert other.answer() == "Once more\n" and say(daemon, "Third") == "OK\n"
    assert "Second" not in daemon.history().texts()


def test_ctrl_c_cancels_a_message_that_the_daemon_has_not_read_yet(daemon, agent, provider):
    picture = daemon.dir / "large.png"
    picture.write_bytes(images.png().ljust(3 << 20, b"\0"))
    provider.hold(when=lambda request: ("user", "Next") not in request.dialogue)
    with contextlib.ExitStack() as stack:
        with procfs.stopped(daemon.worker_pid("server")):
            send = stack.enter_context(daemon.terminal("send", "--image", picture, "x" * 130_000))
            assert becomes_true(lambda: catches_sigint(send.process.pid))
            send.type(CTRL_C)
            send.expect("cancelling the task")
        assert send.wait() == -signal.SIGINT and send.shown.endswith(CANCELLED)
    assert say(daemon, "Next") == "OK\n"


def test_a_second_ctrl_c_leaves_at_once_and_the_cancel_still_counts(daemon, agent, provider):
    reply = provider.hold("Once")
    with daemon.terminal("send", "Go") as send:
        send.expect("Once")
        with procfs.stopped(daemon.worker_pid("server")):
            send.type(CTRL_C)
            send.expect("a second Ctrl-C")
            send.type(CTRL_C)
            assert send.wait() == -signal.SIGINT and '"tightbeam-daemon cancel" stops' in send.shown
    reply.wait_hang_up()


def test_ctrl_c_works_while_nobody_reads_the_reply(daemon, agent, provider):
    reply = provider.hold("x" * 500_000)
    with running(daemon, "send", "Go") as send:
        assert select.select([send.stdout], [], [], DEADLINE)[0]
        assert interrupt(send) == CANCELLED
    reply.wait_hang_up()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, "closed pipe"])
def test_a_sender_that_only_goes_away_cancels_nothing(daemon, agent, provider, ending):
    reply = provider.hold("Once")
    with running(daemon, "send", "Go") as send:
        assert send.stdout.read(4) == "Once"
        if ending == "closed pipe":
            send.stdout.close()
        else:
            send.send_signal(ending)
        reply.send(" more")
        assert send.wait(DEADLINE) != 0
    reply.finish()
    assert say(daemon, "Next") == "OK\n" and ("assistant", "Once more") in provider.last.dialogue


def test_watch_waits_for_the_daemon_and_outlasts_its_restarts(sandbox, provider):
    daemon = sandbox.daemon(provider)
    with running(daemon, "watch") as watch:
        assert watch.stderr.readline().endswith("; waiting for it\n")
        sandbox.real_runtime(daemon.start())
        assert "watching" in watch.stderr.readline()
        for stop, gap in (daemon.crash, ""), (daemon.quit, "\n"):
            stop()
            assert watch.stderr.readline() == "tightbeam: the daemon went away; waiting for it\n"
            daemon.start().log.wait("a runtime has connected")
            assert "watching" in watch.stderr.readline()
            provider.reply("Looking", bash("echo private"))
            reply = provider.hold("Hel")
            sender = daemon.sent("Go")
            assert watch.stdout.read(len(gap) + 11) == f"{gap}Looking\nHel"
            reply.finish("lo")
            assert watch.stdout.read(3) == "lo\n" and sender.answer() == "Looking\nHello\n"
        assert (interrupt(watch), watch.stdout.read()) == ("", "")


def test_watch_is_safe_on_a_terminal_and_its_ctrl_c_cancels_nothing(daemon, agent, provider):
    with daemon.terminal("watch") as watch:
        watch.expect("watching")
        provider.hold(f"a{ESCAPE}b")
        daemon.sent("First")
        watch.expect("title")
        daemon.run("cancel")
        watch.expect("b\ntightbeam: error 499: the task was cancelled\n")
        reply = provider.hold("Once")
        sender = daemon.sent("Second")
        watch.expect("Once")
        watch.type(CTRL_C)
        assert watch.wait() == -signal.SIGINT and ESCAPE[:2] not in watch.shown
    reply.finish()
    assert sender.answer() == "Once\n"


def test_watch_ends_quietly_once_its_reader_has_gone(daemon, agent):
    with running(daemon, "watch") as watch:
        assert "watching" in watch.stderr.readline()
        watch.stdout.close()
        say(daemon)
        assert (watch.wait(DEADLINE), watch.stderr.read()) == (0, "")


@pytest.mark.skipif(not RELEASED, reason="TB_TEST_RELEASED_BINARY is not set")
def test_a_released_daemon_takes_send_and_is_named_as_too_old_for_the_rest(sandbox, provider):
    daemon = sandbox.daemon(provider)
    current, daemon.binary = daemon.binary, sandbox.dir / "tightbeam-daemon"
    daemon.binary.symlink_to(RELEASED)
    sandbox.real_runtime(daemon.start())
    daemon.binary = current
    for command in "cancel", "watch":
        done = daemon.run(command)
        assert done.returncode == 1 and f'too old to know "{command}"' in done.stderr
    reply = provider.hold("Once")
    with running(daemon, "send", "Go") as send:
        assert send.stdout.read(4) == "Once"
        assert "may still be running: the running daemon is too old" in interrupt(send)
    reply.finish()
    assert daemon.run("send", "Next").stdout == "OK\n\n"


@pytest.mark.parametrize("busy_with", ["answer", "command"])
@pytest.mark.parametrize("how", ["cancel", "reset", "Ctrl-C"])
def test_the_released_runtime_is_stopped_and_answers_the_next_message(
    released_runtime, sandbox, daemon, agent, provider, how, busy_with
):
    task = StoppableTask(sandbox.dir, provider, busy_with)
    with running(daemon, "send", "Go") as send:
        task.wait_busy()
        if how == "Ctrl-C":
            assert CANCELLED in interrupt(send)
        else:
            assert daemon.run(how).returncode == 0
            assert send.wait(DEADLINE) == 1
    sender = daemon.sent("Next")
    task.let_end()
    assert sender.answer() == "OK\n"
    assert len(provider.requests) == 2 and provider.last.dialogue[-1] == ("user", "Next")
