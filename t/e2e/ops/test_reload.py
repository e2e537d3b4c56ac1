"""A reload drops no connection and no turn, and a bad file changes nothing."""

import signal

import grpc
import pytest

from harness.sandbox import model


def names(agent):
    return [info.name for info in agent.models()]


def test_a_reload_in_mid_stream_adds_a_model_and_loses_no_delta(controller, agent, provider):
    reply = provider.hold("0 ")
    turn = agent.start("count")
    assert turn.next_delta() == "0 "

    controller.credentials("extra").set("provider", "echo")
    for number in range(1, 4):
        reply.send(f"{number} ")
        controller.reload({"models": [model("main"), model("extra", description=str(number))]})
    assert names(agent) == ["extra", "main"]
    assert "ping" in agent.ask("ping", model="extra", conversation="other")

    reply.finish("4")
    assert turn.text() == turn.streamed == "0 1 2 3 4"
    assert len(controller.log.find("worker is ready")) == 4


def test_sighup_reloads(controller, agent):
    controller.configure({"models": [model("main"), model("extra")]})
    controller.master.signal(signal.SIGHUP)
    controller.log.wait("info master: reloaded")
    assert names(agent) == ["extra", "main"]


def test_a_bad_file_changes_nothing_and_says_why(controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()

    controller.configure({"models": [model("extra")], "grpc.drain_timout": 5})
    done = controller.command("-s", "reload")
    assert done.returncode != 0
    assert "tightbeam.conf:" in done.stderr and "drain_timout" in done.stderr
    controller.log.expect("error master: .*drain_timout")

    assert names(agent) == ["main"]
    reply.finish("lo")
    assert turn.text() == "Hello"
    controller.reload({"grpc.drain_timout": None})
    assert names(agent) == ["extra"]


def test_a_file_that_cannot_be_parsed_changes_nothing(controller, agent):
    controller.config_path.write_text("models = );\n")
    controller.master.signal(signal.SIGHUP)
    controller.log.expect(r"error master: .*tightbeam\.conf:1: ")
    assert agent.ask("hi") == "OK"


@pytest.mark.parametrize("name, value", [("grpc.listen", "unix:other.sock"), ("history.dir", "x")])
def test_a_setting_that_needs_a_restart_is_refused_by_name(controller, agent, name, value):
    controller.configure({name: value, "models": [model("extra")]})
    done = controller.command("-s", "reload")
    assert done.returncode != 0
    assert name in done.stderr and "restart" in done.stderr
    controller.log.expect(f"error master: .*{name}")
    assert names(agent) == ["main"]


def test_an_unchanged_model_keeps_its_job(controller, agent):
    agent.ask("one")
    controller.reload({"grpc.drain_timeout": 60})
    agent.ask("two")
    assert len(controller.job_pids()) == 1


def test_a_changed_model_gets_a_new_job_once_its_turns_end(sandbox, controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()

    other = sandbox.provider("openai")
    controller.credentials("moved").point_at(other)
    controller.reload({"models.0.secret_dir": "secrets/moved"})
    following = agent.start("two", conversation="other")
    reply.finish("lo")

    assert turn.text() == "Hello"
    assert following.text() == "OK"
    assert other.last.dialogue == [("user", "two")]
    controller.log.wait(rf"\(pid {controller.job_pids()[0]}\) exited with status 0")


def test_a_removed_model_finishes_its_running_turn_and_takes_no_more(controller, agent, provider):
    controller.reload({"models.0.concurrency": 1})
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    waiting = agent.start("two", conversation="other")
    controller.log.wait(r"other\.ndjson: line 2 has hash")

    controller.reload({"models": [model("extra")]})
    assert agent.start("x", model="main").status().code() == grpc.StatusCode.FAILED_PRECONDITION
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert waiting.error().code == 503
    controller.log.wait('the Job of model "main" .* exited with status 0')


def test_the_log_level_is_reloaded_in_the_workers(sandbox):
    controller = sandbox.controller(changes={"log_level": "info"}).start()
    agent = controller.agent()
    agent.ask("one", conversation="quiet")
    controller.reload({"log_level": "debug"})
    agent.ask("two", conversation="loud")
    controller.wait_queued(1, "loud")
    assert not controller.log.find('debug .*"quiet"')


@pytest.mark.parametrize("action", ["reload", "quit", "stop"])
def test_signalling_with_no_master_fails_and_says_so(sandbox, action):
    done = sandbox.controller().command("-s", action)
    assert done.returncode != 0 and "tightbeam.pid" in done.stderr
