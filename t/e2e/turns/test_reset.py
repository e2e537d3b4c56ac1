"""`tightbeam reset` empties a history, and the log keeps everything."""

import resource
import signal
import subprocess

import pytest

from fakes import DEADLINE
from harness import BINARY, procfs
from harness.figures import status
from harness.process import environment


@pytest.fixture
def start_reset(controller):
    """Returns the running command, once its reset is in the conversation's queue."""
    started = []

    def start():
        queued = len(controller.log.find('"default": queued a turn'))
        started.append(subprocess.Popen(
            [BINARY, "reset", "-c", controller.config_path], env=environment(),
            stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        ))
        controller.wait_queued(queued + 1)
        return started[-1]

    yield start
    for command in started:
        with command:
            command.kill()


@pytest.fixture
def reply(provider):
    return provider.hold("Hel")


@pytest.fixture
def turn(agent, reply):
    running = agent.start("one")
    running.next_delta()
    return running


def test_a_reset_survives_a_restart_and_the_log_keeps_everything(controller, agent, provider):
    agent.ask("one", system="Be brief")
    before = controller.history().lines()
    done = controller.command("reset")
    assert done.returncode == 0 and '"default"' in done.stdout
    assert controller.history().lines()[:-1] == before
    assert controller.history().outline()[-1] == "reset"

    agent.ask("two")
    assert (provider.last.dialogue, provider.last.system) == ([("user", "two")], "Be brief")
    controller.restart().ask("three")
    assert [text for _, text in provider.last.dialogue] == ["two", "OK", "three"]
    assert controller.history().texts() == ["one", "OK", "two", "OK", "three", "OK"]
    assert controller.command("verify").returncode == 0


def test_only_the_named_conversation_is_reset_loaded_or_not(controller, agent, provider):
    agent.ask("kept")
    agent.ask("gone", conversation="other")
    agent = controller.restart()
    assert controller.command("reset", "--conversation", "other").returncode == 0
    agent.ask("new", conversation="other")
    assert provider.last.dialogue == [("user", "new")]
    agent.ask("more")
    assert provider.last.dialogue[0] == ("user", "kept")


def test_it_waits_for_the_running_turn_and_goes_before_queued_ones(
    controller, agent, provider, reply, turn, start_reset
):
    queued = agent.start("two")
    controller.wait_queued(2)
    reset = start_reset()
    assert status(controller)["turns"] == {"open": 3, "queued": 2} and reset.poll() is None
    reply.finish("lo")
    assert (turn.text(), reset.wait(DEADLINE), queued.text()) == ("Hello", 0, "OK")
    assert provider.last.dialogue == [("user", "two")]


def test_it_waits_for_the_sync_also_across_the_log_workers_death(controller, agent, start_reset):
    agent.ask("one")
    with procfs.stopped(controller.worker_pid("log")):
        reset = start_reset()
        assert status(controller)["turns"]["open"] == 1 and reset.poll() is None
        controller.kill_worker("log")
    assert reset.wait(DEADLINE) == 0
    assert len(controller.history().events("reset")) == 1


def test_interrupting_the_command_withdraws_a_waiting_reset(controller, reply, turn, start_reset):
    start_reset().send_signal(signal.SIGINT)
    controller.log.wait("nobody waits for its reset")
    assert status(controller)["turns"]["open"] == 1
    reply.finish()
    turn.complete()
    assert controller.history().events("reset") == []


def test_interrupting_it_during_the_sync_leaves_a_sound_log(controller, agent, start_reset):
    agent.ask("one")
    with procfs.stopped(controller.worker_pid("log")):
        start_reset().send_signal(signal.SIGINT)
        controller.log.wait("nobody waits for its reset")
    agent.ask("two")
    # With a database, the reset was still taking the conversation, and so is withdrawn.
    reset = [] if controller.database else ["reset"]
    assert controller.history().outline()[3:] == [*reset, "turn", "user", "assistant"]


def test_the_servers_death_ends_the_command(controller, turn, start_reset):
    reset = start_reset()
    controller.kill_worker("server")
    assert reset.wait(DEADLINE) == 1
    assert "the server worker ended before it answered" in reset.stderr.read()
    assert controller.command("reset").returncode == 0


def test_the_masters_death_ends_the_command(controller, turn, start_reset):
    reset = start_reset()
    controller.master.signal(signal.SIGKILL)
    controller.master.wait()
    assert reset.wait(DEADLINE) == 1 and "the master ended" in reset.stderr.read()


def test_a_drain_finishes_a_waiting_reset_and_refuses_a_new_one(
    controller, reply, turn, start_reset
):
    reset = start_reset()
    controller.master.signal(signal.SIGTERM)
    controller.log.wait("info server: draining")
    assert "the controller is stopping" in controller.command("reset").stderr
    reply.finish()
    assert reset.wait(DEADLINE) == controller.master.wait() == 0
    assert controller.history().outline()[-2:] == ["assistant", "reset"]


def test_a_stuck_server_does_not_reset_when_it_wakes(controller, agent):
    agent.ask("one")
    with procfs.stopped(controller.worker_pid("server")):
        done = controller.command("reset")
    assert done.returncode == 1 and "the server worker did not answer" in done.stderr
    agent.ask("two")
    assert controller.history().events("reset") == []


@pytest.mark.files_only
def test_a_log_that_cannot_be_written_keeps_the_history(controller, agent, provider):
    agent.ask("one")
    worker, size = controller.worker_pid("log"), controller.history().path.stat().st_size
    before = resource.prlimit(worker, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    done = controller.command("reset")
    assert done.returncode == 1 and "conversation.ndjson" in done.stderr
    controller.log.expect(r"error server: .*conversation\.ndjson")
    assert status(controller)["log"] == {"failures": 1}
    resource.prlimit(worker, resource.RLIMIT_FSIZE, before)
    agent.ask("two")
    assert provider.last.dialogue[0] == ("user", "one")


def test_names_that_are_wrong_change_nothing(controller, agent):
    agent.ask("one")
    for name in ("", "../x", "a" * 129, "default.router", "\x1b[2J"):
        done = controller.command("reset", "--conversation", name)
        assert done.returncode == 2 and "1 to 128" in done.stderr and "\x1b" not in done.stderr
    done = controller.command("reset", "--conversation", "typo")
    assert done.returncode == 1 and "has no history" in done.stderr
    assert not controller.history("typo").exists()
    assert controller.history().events("reset") == []
