"""The "process" launcher: a Job starts on demand and leaves when idle."""

import os
import signal

from harness import procfs
from harness.waiting import becomes_true

IDLE_EXIT = 'info master: the Job of model "main" .* exited with status 0'


def test_a_job_starts_on_demand_exits_when_idle_and_is_replaced(sandbox):
    controller = sandbox.controller(changes={"models.0.idle_timeout": 0.05}).start()
    agent = controller.agent()
    assert agent.models() and len(controller.master.family()) == 5

    assert agent.ask("one") == "one"
    controller.log.wait(IDLE_EXIT)
    assert len(controller.master.family()) == 5
    assert agent.ask("two") == "two"
    assert len(controller.job_pids()) == 2


def test_turns_that_arrive_just_as_the_job_idles_out_are_all_answered(sandbox, provider):
    """A turn takes about as long to arrive as the Job to idle out, so many land in the race."""
    controller = sandbox.controller(provider, {"models.0.idle_timeout": 0.001}).start()
    agent = controller.agent()
    texts = []
    while len(texts) < 30 or len(controller.log.find(IDLE_EXIT)) < 5:
        assert len(texts) < 2000, "the Job never idled out"
        texts.append(f"turn {len(texts)}")
        assert agent.ask(texts[-1], conversation=f"c{len(texts) % 3}") == "OK"
    assert [request.dialogue[-1][1] for request in provider.requests] == texts


def test_a_job_is_not_idle_while_a_turn_runs(sandbox, provider):
    """The Job of a second model, which idles out meanwhile, shows that the time has passed."""
    models = [
        {"name": name, "secret_dir": "secrets/main", "idle_timeout": timeout}
        for name, timeout in [("main", 0.05), ("never", 0), ("clock", 0.2)]
    ]
    controller = sandbox.controller(provider, {"models": models}).start()
    agent = controller.agent()
    reply = provider.hold("Hel")
    turn = agent.start("hi", model="main")
    turn.next_delta()
    for name in ("never", "clock"):
        agent.ask("hi", model=name, conversation=name)
    controller.log.wait('the Job of model "clock" .* exited with status 0')

    for name in ("main", "never"):
        agent.ask("hi", model=name, conversation="again")
        assert len(controller.job_pids(name)) == 1
    reply.finish("lo")
    assert turn.text() == "Hello"


def test_a_job_killed_while_idle_costs_no_turn(controller, agent):
    agent.ask("one")
    controller.kill(controller.job_pids()[0])
    assert agent.ask("two") == "OK"


def test_a_turn_whose_job_dies_before_claiming_it_goes_to_the_next_job(controller, agent):
    agent.ask("one")
    os.kill(controller.job_pids()[0], signal.SIGSTOP)
    turn = agent.start("two")
    controller.log.wait("line 5 has hash")
    controller.kill(controller.job_pids()[0])
    assert turn.text() == "OK"


def test_a_job_keeps_no_descriptor_of_a_finished_turn(controller, agent, provider):
    agent.ask("warm up")
    (pid,) = controller.job_pids()
    procfs.require_access(pid)
    before = len(procfs.descriptors(pid))
    for _ in range(10):
        reply = provider.hold("Hel")
        turn = agent.start("hi")
        turn.next_delta()
        turn.hang_up()
        reply.wait_hang_up()
        agent.ask("again")
    assert becomes_true(lambda: len(procfs.descriptors(pid)) <= before), procfs.descriptors(pid)
