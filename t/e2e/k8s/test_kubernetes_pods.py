"""A Job's owner, grace period and memory limit; Jobs that are evicted or hang."""

import signal

import pytest

from fakes.kubernetes_store import JOBS, MODELS, name_of
from harness import procfs
from harness.kubernetes import container

AS_IN_THE_CHART = {"kubernetes.owner_references": True, "kubernetes.job_grace_period": 3600}


def grace_period(job):
    return job["spec"]["template"]["spec"]["terminationGracePeriodSeconds"]


def test_a_job_is_owned_by_its_resource_and_an_llm_job_has_time_for_its_turns(cluster):
    resources = [cluster.apply_channel("main"), cluster.store.get(MODELS, "main")]
    agent = cluster.start(AS_IN_THE_CHART)
    cluster.wait_created()
    agent.ask("hi")
    for job, resource in zip(cluster.created(), resources):
        assert job["metadata"]["ownerReferences"] == [{
            "apiVersion": "tightbeam.dev/v1", "kind": resource["kind"], "name": "main",
            "uid": resource["metadata"]["uid"], "controller": True,
        }]
    assert list(map(grace_period, cluster.created())) == [30, 3600]


def test_a_model_made_again_gets_a_job_with_the_new_owner(cluster):
    agent = cluster.start(AS_IN_THE_CHART)
    agent.ask("one")
    with cluster.store.changed:
        cluster.store.remove(MODELS, "main")
        uid = cluster.apply_model("main")["metadata"]["uid"]
    cluster.wait_deleted(cluster.wait_created())
    agent.ask("two")
    assert cluster.wait_created(2)["metadata"]["ownerReferences"][0]["uid"] == uid


def test_a_job_without_an_owner_is_replaced_once_jobs_are_to_have_one(cluster):
    cluster.start().ask("one")
    cluster.controller.quit()
    agent = cluster.start({"kubernetes.owner_references": True})
    cluster.wait_deleted(cluster.wait_created())
    assert agent.ask("two") == "OK" and "ownerReferences" in cluster.wait_created(2)["metadata"]


def test_a_job_gets_a_memory_limit_that_its_request_fits(cluster):
    def memory(request, limit):
        return {"requests": {"memory": request}, "limits": {"memory": limit}}

    small = ["512Mi", "0.5Gi", "536M", "5e8", 1000, "999999999m"]
    large = ["513Mi", "0.6Gi", "537M", "6e8", 2**30, "900000k", "999999999999m", "1Ti"]
    cases = [
        *(({"requests": {"memory": each}}, memory(each, "512Mi")) for each in small),
        *(({"requests": {"memory": each}}, memory(each, each)) for each in large),
        ({}, memory("32Mi", "512Mi")),
        ({"limits": {"memory": "64Mi"}}, {"limits": {"memory": "64Mi"}}),
        ({"requests": {"cpu": 1}, "limits": {"cpu": 2}},
         {"requests": {"cpu": 1, "memory": "32Mi"}, "limits": {"cpu": 2, "memory": "512Mi"}}),
    ]
    for number, (given, _) in enumerate(cases):
        cluster.apply_channel(f"c{number:02}", resources=given)
    cluster.start()
    cluster.wait_created(len(cases))
    found = [container(job)["resources"] for job in cluster.store.all(JOBS)]
    assert found == [wanted for _, wanted in cases]


def test_the_default_memory_limit_can_be_left_out(cluster):
    cluster.start({"kubernetes.job_memory_mib": 0}).ask("hi")
    assert "limits" not in container(cluster.wait_created())["resources"]


def test_an_evicted_job_finishes_its_turn_while_another_takes_the_next(cluster, provider):
    agent = cluster.start({"turns.claim_timeout": 60})
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    job = cluster.wait_created()
    cluster.kubelet.evict(name_of(job))
    assert agent.ask("meanwhile", conversation="other") == "OK"
    assert len(cluster.created()) == 2 and not cluster.api.requests(JOBS, "delete")
    reply.finish("lo")
    assert turn.text() == "Hello"
    cluster.wait_deleted(job)


def test_an_evicted_channel_job_is_replaced(cluster, platform):
    cluster.kubelet.set_secret("bot", platform.keys)
    cluster.apply_channel("chat", type=platform.name, image=None, targetModel="main")
    cluster.start()
    cluster.controller.wait_online()
    cluster.kubelet.evict(name_of(cluster.wait_created()))
    cluster.controller.log.wait('channel "chat" is online', count=2)
    platform.write(platform.dm(), "one")
    assert platform.wait_posts(platform.dm(), 1) == ["OK"]


@pytest.mark.parametrize("has_open_turn", [False, True])
def test_a_stopped_job_is_replaced_when_it_misses_its_claim(cluster, provider, has_open_turn):
    agent = cluster.start({"turns.claim_timeout": 0.5})
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    if not has_open_turn:
        reply.finish("lo")
        turn.text()
    job = cluster.wait_created()
    process = cluster.pod(job).process
    with procfs.stopped(process.pid):
        assert agent.ask("next", conversation="other") == "OK"
        cluster.controller.log.wait('warn server: the Job of model "main" .* and is replaced')
        if has_open_turn:
            assert "has stopped responding" in turn.error().message
        cluster.controller.log.wait(f"deleted Job {name_of(job)}")
    process.signal(signal.SIGKILL)
    assert len(provider.requests) == 2
