"""A worker or the whole controller starts again: no Job is doubled or left behind."""

import copy
import hashlib
import signal

import grpc
import pytest

from fakes.kubernetes_store import CHANNELS, JOBS, MODELS, name_of
from harness.kubernetes import ABSENT_IMAGE, container, variables


def start_again(cluster, what):
    """Returns an agent, once the controller serves."""
    controller = cluster.controller
    if what in ("quit", "crash"):
        controller.master.signal(signal.SIGTERM if what == "quit" else signal.SIGKILL)
        controller.master.wait()
        return cluster.start()
    mark = controller.log.mark()
    controller.kill_worker(what)
    if what == "server":
        controller.log.wait("info server: serving: ", mark)
    return controller.agent()


@pytest.mark.parametrize("what", ["server", "launcher", "watch", "quit", "crash"])
def test_running_jobs_are_kept_and_still_managed(cluster, what):
    cluster.apply_channel("chat")
    cluster.start().ask("one")
    agent = start_again(cluster, what)
    if what not in ("launcher", "watch"):
        cluster.controller.log.wait("info server: serving: 1 models, 1 channels, 2 adopted Jobs")
    assert agent.ask("two") == "OK"
    assert cluster.controller.history().texts() == ["one", "OK", "two", "OK"]
    assert len(cluster.created()) == 2 and not cluster.api.requests(JOBS, "delete")

    cluster.store.remove(MODELS, "main")
    cluster.store.remove(CHANNELS, "chat")
    cluster.store.wait(lambda: not cluster.jobs())


@pytest.mark.parametrize("role", ["launcher", "watch"])
def test_turns_go_on_while_a_new_worker_reads_the_cluster(cluster, provider, role):
    agent = cluster.start()
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    gate = cluster.api.gate("list", JOBS if role == "launcher" else MODELS)
    cluster.controller.kill_worker(role)
    gate.wait_request()
    reply.finish("lo")
    assert turn.text() == "Hello" and agent.ask("two") == "OK"
    with cluster.changing():
        cluster.apply_model("second")
        gate.open()
    assert agent.ask("three", model="second") == "OK"
    assert len(cluster.created()) == len(cluster.jobs()) == 2


@pytest.mark.parametrize("what", ["server", "crash"])
def test_a_turn_that_died_with_the_controller_is_retried_on_the_same_job(cluster, provider, what):
    reply = provider.hold("Hel")
    turn = cluster.start().start("hi")
    turn.next_delta()
    agent = start_again(cluster, what)
    assert turn.status().code() == grpc.StatusCode.UNAVAILABLE
    reply.wait_hang_up()
    assert agent.ask() == "OK" and provider.last.dialogue == [("user", "hi")]
    assert len(cluster.created()) == 1


@pytest.mark.parametrize("what", ["launcher", "server", "crash"])
def test_a_create_that_lands_after_a_restart_leaves_one_job(cluster, what):
    cluster.apply_channel("chat")
    gate = cluster.api.gate("create", JOBS)
    cluster.start()
    gate.wait_request()
    start_again(cluster, what)
    if what != "server":  # There the launcher lives on, and is still waiting for its answer.
        cluster.wait_created()
    gate.open()
    late = name_of(cluster.api.requests(JOBS, "create")[0].body)
    cluster.store.wait(lambda: late in map(name_of, cluster.created()))
    cluster.store.wait(lambda: len(cluster.jobs()) == 1)


def test_jobs_of_what_changed_or_went_while_it_was_down_are_deleted(cluster):
    names = ["changed", "gone", "main"]
    for name in names:
        cluster.apply_model(name)
    agent = cluster.start()
    for name in names:
        agent.ask("hi", model=name)
    changed, gone, kept = cluster.created()
    cluster.controller.quit()
    cluster.apply_model("changed", idleTimeout=100)
    cluster.store.remove(MODELS, "gone")

    cluster.start()
    cluster.controller.log.wait("info server: serving: 2 models, 0 channels, 1 adopted Jobs")
    cluster.wait_gone(changed)
    cluster.wait_gone(gone)
    assert cluster.jobs() == [name_of(kept)]


@pytest.mark.parametrize("change", [
    {"kubernetes.llm_job_image": ABSENT_IMAGE}, {"kubernetes.no_proxy": "example.test"},
], ids=["image", "no_proxy"])
def test_a_job_made_under_other_settings_is_not_adopted(cluster, change):
    cluster.start().ask("hi")
    cluster.controller.quit()
    cluster.start(change)
    cluster.controller.log.wait("info server: serving: .* 0 adopted Jobs")
    cluster.wait_gone(cluster.wait_created())


def plant(cluster, original, job_id, **metadata):
    """Adds a copy of a Job with another id, under the name that goes with it; returns that name."""
    job = copy.deepcopy(original)
    del job["metadata"]["uid"]
    name = name_of(job)[:-10] + hashlib.sha256(job_id.encode()).hexdigest()[:10]
    job["metadata"] |= {"name": name} | metadata
    for variable in container(job)["env"]:
        if variable["name"] == "TIGHTBEAM_JOB_ID":
            variable["value"] = job_id
    return name_of(cluster.store.put(JOBS, job))


def job_of_an_earlier_run(cluster, type="channel"):
    """Its pod is pending, and the controller has quit."""
    cluster.apply_model("main", image=ABSENT_IMAGE)
    if type == "channel":
        cluster.apply_channel("chat")
    agent = cluster.start()
    turn = agent.start("hi") if type == "llm" else None
    job = cluster.wait_created()
    if turn:
        turn.hang_up()
    cluster.controller.quit()
    return job


@pytest.mark.parametrize("type", ["llm", "channel"])
def test_twins_and_strays_are_deleted_and_other_peoples_jobs_are_left(cluster, type):
    original = job_of_an_earlier_run(cluster, type)
    twin = plant(cluster, original, "1" * 32)
    plant(cluster, original, "2" * 32, name="theirs", labels={"app": "backup"})
    plant(cluster, original, "3" * 32, name="odd", labels={"tightbeam.dev/type": "odd"})
    plant(cluster, original, variables(original)["TIGHTBEAM_JOB_ID"], name="a-copy")
    cluster.start()
    cluster.controller.log.wait("info server: serving: .* 1 adopted Jobs")
    cluster.store.wait(lambda: len(cluster.jobs()) <= 2)
    assert cluster.jobs() in (["theirs", name_of(original)], ["theirs", twin])


def test_a_job_with_an_id_that_could_be_guessed_is_not_adopted(cluster):
    original = job_of_an_earlier_run(cluster, "llm")
    for job_id in ("", "1"):
        plant(cluster, original, job_id)
    cluster.delete_job(original, "Background")
    cluster.start()
    cluster.controller.log.wait("info server: serving: .* 0 adopted Jobs")
    cluster.store.wait(lambda: not cluster.jobs())


def test_a_crowd_of_strays_is_deleted_over_a_few_connections(cluster):
    original = job_of_an_earlier_run(cluster)
    for number in range(110):  # More than a page.
        plant(cluster, original, "1" * 32, name=f"stray-{number}")
    before = cluster.api.connections
    cluster.start()
    cluster.store.wait(lambda: cluster.jobs() == [name_of(original)])
    assert len(cluster.api.requests(JOBS, "delete")) == 110
    assert cluster.api.connections - before <= 8 + 3  # And one for each kind's watch.


def test_a_failed_job_is_neither_adopted_nor_deleted(cluster):
    job = job_of_an_earlier_run(cluster)
    failed = {"conditions": [{"type": "Failed", "status": "True"}], "failed": 1}
    cluster.store.put(JOBS, job | {"status": failed})
    cluster.start()
    cluster.controller.log.wait("info server: serving: .* 0 adopted Jobs")
    cluster.controller.log.wait("info launcher: created Job")
    assert len(cluster.jobs()) == 2 and not cluster.api.requests(JOBS, "delete")


def test_an_adopted_job_that_never_connects_is_deleted(cluster):
    job = job_of_an_earlier_run(cluster, "llm")
    cluster.start({"turns.start_timeout": 0.3})
    cluster.controller.log.wait("info server: serving: .* 1 adopted Jobs")
    cluster.wait_deleted(job)


def test_a_job_that_is_being_deleted_is_not_adopted(cluster):
    cluster.start().ask("one")
    with cluster.kubelet.paused():
        cluster.delete_job(cluster.wait_created())
        agent = start_again(cluster, "quit")
        cluster.controller.log.wait("info server: serving: .* 0 adopted Jobs")
    assert agent.ask("two") == "OK" and len(cluster.created()) == 2
