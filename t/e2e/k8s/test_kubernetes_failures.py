"""Jobs that cannot be created, never start, fail, or are taken away."""

import signal

import pytest

from fakes.kubernetes import encode
from fakes.kubernetes_faults import LostAnswer
from fakes.kubernetes_store import CHANNELS, JOBS, MODELS, name_of
from fakes.script import Cut, HttpError
from harness.contract import options, pb
from harness.kubernetes import ABSENT_IMAGE, CHANNEL_IMAGE, NAMESPACE, variables


def test_a_job_that_never_starts_fails_the_turn_and_is_deleted(cluster):
    cluster.apply_model("main", image=ABSENT_IMAGE, secretName="my-secret")
    error = cluster.start({"turns.start_timeout": 0.5}).start("hi").error()
    assert error.code == 503
    for word in (ABSENT_IMAGE, "my-secret", "kubectl", NAMESPACE):
        assert word in error.message
    cluster.wait_deleted(cluster.wait_created())
    assert cluster.jobs() == []


def test_a_job_that_never_starts_is_deleted_though_no_turn_waits(cluster):
    cluster.apply_model("main", image=ABSENT_IMAGE)
    turn = cluster.start({"turns.start_timeout": 0.5}).start("hi")
    job = cluster.wait_created()
    turn.hang_up()
    cluster.wait_deleted(job)
    assert len(cluster.created()) == 1


def test_an_option_that_the_model_cannot_honour_does_not_replace_its_job(cluster):
    cluster.kubelet.set_secret("my-secret", cluster.secret | {"model": "claude-3-haiku"})
    cluster.apply_model("main", secretName="my-secret")
    agent = cluster.start()
    for _ in range(2):
        error = agent.start("hi", options=options(schema={"type": "object"})).error()
        assert error.code == 400 and "my-secret" not in error.message
    assert len(cluster.created()) == 1


@pytest.mark.parametrize("data, key", [(None, "provider"), ({"api-key": " \n"}, "api-key")])
def test_the_job_says_what_its_secret_lacks_and_is_deleted(cluster, data, key):
    cluster.apply_model("main", secretName="my-secret")
    if data:
        cluster.kubelet.set_secret("my-secret", cluster.secret | data)
    error = cluster.start().start("hi").error()
    assert (error.code, error.kind) == (500, pb.TurnError.CONFIG)
    assert key in error.message and "my-secret" in error.message
    job = cluster.wait_created()
    cluster.pod(job).process.log.allow(f"error llm-job: .*{key}")
    cluster.wait_deleted(job)


@pytest.mark.parametrize("status", [403, 422])
def test_a_refused_create_fails_the_turn_at_once_with_the_reason(cluster, status):
    cluster.api.script("create", JOBS, HttpError(status, 'policy "shape" denied <this>'))
    error = cluster.start().start("hi").error()
    assert 'policy "shape" denied <this>' in error.message
    assert len(cluster.api.requests(JOBS, "create")) == 1


@pytest.mark.parametrize("before", [0, 420], ids=["whole", "where the text is cut"])
def test_a_refusal_that_quotes_the_jobs_id_does_not_show_it(cluster, before):
    gate = cluster.api.gate("create", JOBS)
    turn = cluster.start().start("hi")
    job_id = variables(cluster.api.wait_request("create", JOBS).body)["TIGHTBEAM_JOB_ID"]
    gate.open(HttpError(422, f"{'.' * before}value: {job_id} is invalid"))
    for text in (turn.error().message, cluster.controller.log.wait("warn launcher: Job .*")[0]):
        assert job_id[:10] not in text and "value: [redacted] is invalid" in text


def test_a_pod_field_that_only_the_api_server_can_judge_is_named(cluster):
    cluster.apply_model("main", nodeSelector={"pool": "not a label"})
    assert "nodeSelector" in cluster.start().start("hi").error().message
    assert cluster.api.refusals.pop().status == 422


def test_after_each_failure_the_next_job_is_delayed_longer(cluster):
    """A delay cannot be shorter than stated, however slow the machine is."""
    cluster.api.script("create", JOBS, *[HttpError(403, "over quota")] * 2)
    agent = cluster.start({"turns.start_timeout": 4.5})
    for _ in range(2):
        assert "over quota" in agent.start("hi").error().message
    assert agent.ask() == "OK"
    first, second, third = [each.time for each in cluster.api.requests(JOBS, "create")]
    assert second - first > 0.95 and third - second > 1.45


@pytest.mark.parametrize("faults", [
    [HttpError(500, "etcd is down"), Cut()],
    [HttpError(429, "slow down")],
    [LostAnswer()],
], ids=["500 and cut", "429", "lost answer"])
def test_a_create_is_tried_again_and_no_job_is_doubled(cluster, faults):
    cluster.api.script("create", JOBS, *faults)
    agent = cluster.start()
    assert agent.ask("one") == agent.ask("two") == "OK"
    [job] = cluster.created()
    creates = cluster.api.requests(JOBS, "create")
    assert {name_of(each.body) for each in creates} == {name_of(job)}
    assert len(creates) <= len(faults) + 1


def test_a_409_counts_as_created(cluster):
    cluster.api.gate("watch", JOBS)  # So that only the answer can tell.
    cluster.api.script("create", JOBS, LostAnswer())
    agent = cluster.start()
    assert agent.ask("one") == "OK"
    cluster.controller.log.wait("info launcher: created Job")
    assert agent.ask("two") == "OK"
    assert len(cluster.api.requests(JOBS, "create")) == 2 and len(cluster.created()) == 1


def test_a_409_from_a_busy_quota_is_tried_again(cluster):
    message = 'Operation cannot be fulfilled on resourcequotas "jobs": the object has been modified'
    status = {"kind": "Status", "code": 409, "reason": "Conflict", "message": message}
    cluster.api.script("create", JOBS, HttpError(409, body=encode(status)))
    assert cluster.start({"turns.start_timeout": 5}).ask("hi") == "OK"
    cluster.controller.log.wait("warn launcher: cannot create Job .*resourcequotas")


def test_a_create_obeys_retry_after(cluster):
    cluster.api.script("create", JOBS, HttpError(429, "slow down", {"retry-after": "7"}))
    turn = cluster.start().start("hi")
    cluster.controller.log.wait(r"warn launcher: .*slow down.* in 7(\.0+)? s")
    turn.hang_up()


@pytest.mark.parametrize("then", [None, LostAnswer()], ids=["answered", "unanswered"])
def test_a_job_that_is_created_after_it_was_given_up_is_deleted(cluster, then):
    gate = cluster.api.gate("create", JOBS)
    cluster.apply_model("main", image=ABSENT_IMAGE)
    turn = cluster.start().start("hi")
    gate.wait_request()
    cluster.store.remove(MODELS, "main")
    turn.error()
    gate.open(then)
    cluster.wait_gone(cluster.wait_created())


def test_a_list_from_before_a_create_does_not_lose_the_job(cluster):
    """The list is answered from the state that it met, but only after the Job has started."""
    agent = cluster.start()
    with cluster.api.unseen(JOBS):
        gate = cluster.api.gate("list", JOBS)
    gate.wait_request()
    stale = {"metadata": {"resourceVersion": str(cluster.store.version)}, "items": []}
    watches = len(cluster.api.requests(JOBS, "watch"))
    assert agent.ask("one") == "OK"
    cluster.controller.log.wait("info launcher: created Job")
    gate.open(HttpError(200, body=encode(stale)))
    cluster.api.wait_request("watch", JOBS, watches + 1)
    assert agent.ask("two") == "OK" and len(cluster.created()) == 1


def test_a_delete_is_tried_again(cluster):
    cluster.api.script("delete", JOBS, HttpError(503, "not now"), Cut())
    cluster.apply_channel("chat")
    cluster.start()
    job = cluster.wait_created()
    cluster.store.remove(CHANNELS, "chat")
    cluster.wait_deleted(job)
    assert len(cluster.api.requests(JOBS, "delete")) == 3


def test_an_idle_job_deleted_by_someone_else_costs_no_turn(cluster):
    agent = cluster.start()
    agent.ask("one")
    cluster.delete_job(cluster.wait_created(), "Background")
    assert agent.ask("two") == "OK"
    cluster.wait_gone(cluster.wait_created())
    assert agent.ask("three") == "OK" and len(cluster.created()) == 2


def test_a_job_deleted_during_a_turn_finishes_it_and_the_next_gets_another(cluster, provider):
    agent = cluster.start()
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    job = cluster.wait_created()
    cluster.delete_job(job)
    cluster.controller.log.wait("warn launcher: Job .* was deleted")
    assert agent.ask("meanwhile", conversation="other") == "OK"
    reply.finish("lo")
    assert turn.text() == "Hello"
    assert cluster.pod(job).process.wait() == 0
    assert len(cluster.created()) == 2


def test_a_pending_job_deleted_by_someone_else_does_not_hang_the_turn(cluster):
    agent = cluster.start()
    with cluster.kubelet.paused():
        turn = agent.start("hi")
        cluster.controller.log.wait("info launcher: created Job")
        cluster.delete_job(cluster.wait_created(), "Background")
    assert "main" in turn.error().message


def test_a_job_that_fails_ends_its_turn_and_is_left_for_its_log(cluster, provider):
    agent = cluster.start()
    provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    job = cluster.wait_created()
    cluster.pod(job).process.signal(signal.SIGKILL)
    assert turn.error().code >= 500
    cluster.wait_finished(job, "Failed")
    assert agent.ask() == "OK"
    assert not cluster.api.requests(JOBS, "delete") and name_of(job) in cluster.jobs()


def test_a_job_that_fails_before_it_connects_fails_the_turn_at_once(cluster):
    cluster.apply_model("main", image=CHANNEL_IMAGE)
    error = cluster.start().start("hi").error()
    job = cluster.wait_created()
    cluster.pod(job).process.log.expect("the Job has no channel")
    assert error.code == 503 and "kubectl" in error.message
    assert cluster.jobs() == [name_of(job)] and not cluster.api.requests(JOBS, "delete")


def test_a_job_that_completes_is_deleted_so_its_log_is_not_offered(cluster):
    cluster.apply_channel("chat")
    cluster.start()
    job = cluster.wait_created()
    cluster.pod(job)
    complete = {"conditions": [{"type": "Complete", "status": "True"}], "succeeded": 1}
    cluster.store.put(JOBS, job | {"status": complete})
    cluster.wait_deleted(job)
    cluster.controller.log.wait('channel "chat" exited; see "kubectl -n agents get events"')
