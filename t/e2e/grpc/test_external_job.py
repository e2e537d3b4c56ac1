"""The real Job, started by the operator."""

import os
import signal

import pytest


@pytest.fixture
def controller(sandbox, provider):
    return sandbox.external_controller(provider).start()


def test_the_controller_starts_nothing_and_the_operators_job_serves(sandbox, controller, agent):
    turn = agent.start("hi")
    controller.wait_queued(1)
    job = sandbox.job(controller)
    assert turn.text() == "OK"
    assert len(controller.master.family()) == 4
    assert controller.job_id() not in controller.log.text + job.log.text


def test_a_job_waits_for_its_controller_and_outlives_a_restart(sandbox):
    controller = sandbox.external_controller()
    sandbox.job(controller).log.wait("info llm-job: ready")
    assert controller.start().agent().ask("one") == "one"
    assert controller.restart().ask("two") == "two"


@pytest.mark.parametrize("scheme", ["", "http://"])
def test_the_environment_overrides_the_jobs_file(sandbox, controller, agent, scheme):
    wrong = {"job.controller": sandbox.free_address(), "job.name": "x", "job.job_id_file": None}
    sandbox.job(controller, wrong, env={
        "TIGHTBEAM_CONTROLLER_ADDR": scheme + controller.address,
        "TIGHTBEAM_MODEL_NAME": "main",
        "TIGHTBEAM_JOB_ID": controller.job_id(),
    })
    assert agent.ask("hi") == "OK"


def test_the_idle_timeout_flag_overrides_the_file(sandbox, controller):
    job = sandbox.job(controller, {"job.idle_timeout": 0}, args=("--idle-timeout", "1"))
    assert job.wait() == 0


def test_a_job_with_a_wrong_id_says_so_and_exits(sandbox, controller):
    job = sandbox.job(controller, env={"TIGHTBEAM_JOB_ID": "0" * 32})
    job.wait()
    job.log.expect("llm-job: .*(refused|denied|PERMISSION_DENIED)")


def test_a_job_whose_id_is_withdrawn_finishes_its_turn_and_exits(
    sandbox, controller, agent, provider
):
    job = sandbox.job(controller)
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    (controller.dir / "main.id").write_text("1" * 32)
    controller.reload({})
    job.log.expect("llm-job: .*(refused|denied|PERMISSION_DENIED)")
    reply.finish("lo")
    assert turn.text() == "Hello"
    job.wait()


def test_sigterm_lets_a_job_finish_its_turn(sandbox, controller, agent, provider):
    job = sandbox.job(controller)
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    job.signal(signal.SIGTERM)
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert job.wait() == 0


def test_a_job_drops_the_providers_call_when_the_controller_dies(
    sandbox, controller, agent, provider
):
    sandbox.job(controller)
    reply = provider.hold("Hel")
    agent.start("hi").next_delta()
    controller.kill_worker("server")
    reply.wait_hang_up()
    assert controller.agent().ask() == "OK"


def test_a_job_that_never_starts_fails_the_turn(sandbox, controller, agent):
    controller.reload({"turns.start_timeout": 0.1})
    error = agent.start("hi").error()
    assert error.code == 503 and "Job" in error.message and "main" in error.message

    controller.reload({"turns.start_timeout": None})
    sandbox.job(controller)
    assert agent.ask() == "OK"


def test_a_job_that_stays_stopped_ends_itself_and_one_that_only_waits_does_not(sandbox, controller):
    settings = {"job.hang_timeout": 2, "job.idle_timeout": 3}
    stopped, waiting = sandbox.job(controller, settings), sandbox.job(controller, settings)
    stopped.log.wait("info llm-job: ready")
    os.killpg(stopped.pid, signal.SIGSTOP)
    assert stopped.wait() == 124
    assert waiting.wait() == 0
