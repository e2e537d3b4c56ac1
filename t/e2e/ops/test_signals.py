"""SIGQUIT drains. SIGUSR1, SIGUSR2 and SIGWINCH end nothing."""

import os
import signal

import pytest

from harness import procfs
from harness.mcp_rig import Rig
from harness.socket_client import user

UNUSED = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGWINCH)
# The harness starts each instance as the leader of a process group of its own.
to_each_target = pytest.mark.parametrize("send", [os.kill, os.killpg], ids=["master", "group"])


def send_unused(send, pid):
    for number in UNUSED:
        send(pid, number)


@to_each_target
def test_a_controller_in_mid_turn(controller, agent, provider, send):
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    assert turn.next_delta() == "Hel"
    family = controller.master.family()
    send_unused(send, controller.master.pid)
    assert agent.ask("other", conversation="other") == "OK"
    assert controller.master.family() == family

    send(controller.master.pid, signal.SIGQUIT)
    controller.log.wait("info server: draining")
    send(controller.master.pid, signal.SIGQUIT)  # Unlike a second SIGINT, this does not hurry it.
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert controller.master.wait() == 0
    assert controller.history().texts() == ["hi", "Hello"]


@to_each_target
def test_a_sidecar_in_mid_turn(sandbox, provider, send):
    rig = Rig(sandbox, provider, a=sandbox.mcp("json", "work")).start()
    daemon = rig.daemon
    rig.offered()
    family = daemon.master.family()
    send_unused(send, daemon.master.pid)
    assert rig.call("work") == ("work ran", False)
    assert daemon.master.family() == family

    reply = provider.hold("Hel")
    rig.runtime.start_turn(user("hi"))
    assert rig.runtime.next_delta() == "Hel"
    send(daemon.master.pid, signal.SIGQUIT)
    daemon.log.wait("info server: draining")
    reply.finish("lo")
    assert rig.runtime.reply().result["stop_reason"] == "end_turn"
    assert daemon.master.wait() == 0 and not daemon.socket_path.exists()


def test_an_llm_job_that_runs_from_a_file(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    job, agent = sandbox.job(controller), controller.agent()
    job.log.wait("info llm-job: ready")
    send_unused(os.kill, job.pid)
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    assert turn.next_delta() == "Hel"
    job.signal(signal.SIGQUIT)
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert job.wait() == 0


@pytest.mark.parametrize("kind", ["llm", "channel"])
def test_a_job_that_is_stopped_while_it_starts_exits_cleanly(sandbox, platform, kind):
    controller = sandbox.external_controller()
    controller.credentials("main").fill(platform.keys)
    job = sandbox.job(controller, {"job.type": kind})
    job.wait_takes_sigterm()
    job.signal(signal.SIGTERM)
    assert job.wait() == 0


def test_a_channel_job_that_runs_from_a_file(sandbox, platform):
    controller = sandbox.external_controller()
    controller.credentials("main").fill(platform.keys)
    job = sandbox.job(controller, {"job.type": "channel"})
    job.log.wait("info channel-job: ready")
    send_unused(os.kill, job.pid)
    job.signal(signal.SIGQUIT)
    assert job.wait() == 0


def test_a_channels_child_job_stays_online(chatting, platform):
    (pid,) = chatting.channel_job_pids()
    send_unused(os.killpg, chatting.master.pid)
    platform.write(platform.dm(), "hi")
    assert platform.wait_posts(platform.dm(), 1) == ["OK"] and procfs.is_alive(pid)
