"""The Jobs that the controller creates for models, and when it deletes them."""

import contextlib
import re

import grpc
import pytest

from fakes.kubernetes_store import JOBS, MODELS, name_of
from harness.kubernetes import ABSENT_IMAGE, ECHO, LLM_IMAGE, container, expected_job, variables


def test_a_job_starts_on_demand_with_exactly_this_spec(cluster):
    agent = cluster.start()
    assert agent.models() and cluster.created() == []
    assert agent.ask("one") == agent.ask("two") == "OK"
    [request] = cluster.api.requests(JOBS, "create")
    assert request.body == expected_job(cluster, request.body, "llm", "main", LLM_IMAGE, "key")
    cluster.controller.log.wait(f"info launcher: created Job {name_of(request.body)}")


def test_the_resource_shapes_the_pod(cluster):
    pod = {
        "nodeSelector": {"example.test/pool": "llm"},
        "tolerations": [{"key": "llm", "operator": "Exists", "tolerationSeconds": 2**53 + 1}],
    }
    resources = {"limits": {"memory": "1Gi", "cpu": 2}}
    cluster.apply_model("main", image=ABSENT_IMAGE, idleTimeout=0, resources=resources, **pod)
    turn = cluster.start().start("hi")
    sent = cluster.api.wait_request("create", JOBS).body
    turn.hang_up()
    expected = expected_job(cluster, sent, "llm", "main", ABSENT_IMAGE, "key")
    expected["spec"]["template"]["spec"] |= pod
    container(expected).update(resources=resources, args=["--idle-timeout", "0"])
    assert sent == expected


def test_long_and_dotted_names_give_legal_and_distinct_jobs(cluster):
    stem = "a.b-" * 49 + "c"
    names = ["gpt-4.1", "x" * 63, stem + "one", stem + "two"]
    names += ["a." * 126 + "a", "b" + "a." * 99 + "a"]  # A dot wherever a name may be cut.
    for name in names:
        cluster.apply_model(name)
    agent = cluster.start()
    turns = [agent.start("hi", model=name, conversation=f"c{i}") for i, name in enumerate(names)]
    assert [turn.text() for turn in turns] == ["OK"] * len(names)

    jobs = {variables(job)["TIGHTBEAM_MODEL_NAME"]: job for job in cluster.created()}
    labels = [jobs[name]["metadata"]["labels"]["tightbeam.dev/model"] for name in names]
    assert labels[:2] == names[:2] and len(set(labels)) == len(names)
    for name, label in zip(names[2:], labels[2:]):
        assert re.fullmatch(rf"{name[:40]}.*-[0-9a-f]{{10}}", label)
    for name, job in jobs.items():
        start = name.replace(".", "-")[:30]
        assert re.fullmatch(rf"tightbeam-llm-{start}[^.]*-[0-9a-f]{{10}}", name_of(job))

    cluster.controller.restart()
    cluster.controller.log.wait(f"info server: serving: .* {len(names)} adopted Jobs")


def test_an_idle_job_completes_and_the_next_turn_gets_another(cluster):
    cluster.apply_model("main", idleTimeout=1)
    agent = cluster.start()
    agent.ask("one")
    cluster.wait_finished(cluster.wait_created(), "Complete")
    assert len(cluster.created()) == 1
    assert agent.ask("two") == "OK"
    assert len({variables(job)["TIGHTBEAM_JOB_ID"] for job in cluster.created()}) == 2


def test_a_rotated_secret_is_used_by_the_same_pod(cluster, provider):
    agent = cluster.start()
    agent.ask("one")
    provider.api_key = "sk-rotated-0123456789"
    cluster.kubelet.set_secret("key", cluster.secret | {"api-key": provider.api_key})
    assert agent.ask("two") == "OK" and len(cluster.created()) == 1


def test_a_jobs_id_is_good_for_its_own_model_only(cluster):
    cluster.apply_model("second")
    cluster.start().ask("hi", model="main")
    job_id = variables(cluster.wait_created())["TIGHTBEAM_JOB_ID"]
    for name, claimed in [("second", job_id), ("main", "0" * 32)]:
        call = cluster.controller.stand_in_job(name, job_id=claimed).ask_for_turn()
        assert call.code() == grpc.StatusCode.PERMISSION_DENIED


def test_a_change_to_the_metadata_alone_keeps_the_job(cluster):
    agent = cluster.start()
    agent.ask("one")
    model = cluster.store.get(MODELS, "main")
    with cluster.changing():
        cluster.store.put(MODELS, model | {"metadata": model["metadata"] | {"labels": {"a": "b"}}})
        cluster.apply_model("second")
    assert agent.ask("two") == "OK" and len(cluster.created()) == 1


def test_a_changed_model_gets_a_new_job_and_the_old_one_goes_once_its_turn_ends(cluster, provider):
    cluster.kubelet.set_secret("echo", ECHO)
    agent = cluster.start()
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    with cluster.changing():
        cluster.apply_model("main", secretName="echo")
    assert agent.ask("two", conversation="b") == "two"
    assert not cluster.api.requests(JOBS, "delete")

    reply.finish("lo")
    assert turn.text() == "Hello"
    old, new = cluster.created()
    assert old["metadata"]["annotations"] != new["metadata"]["annotations"]
    cluster.wait_deleted(old)
    assert cluster.jobs() == [name_of(new)]


def test_a_deleted_model_finishes_its_turn_and_loses_its_job(cluster, provider):
    agent = cluster.start()
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    with cluster.changing():
        cluster.store.remove(MODELS, "main")
    assert agent.models() == []
    reply.finish("lo")
    assert turn.text() == "Hello"
    cluster.wait_deleted(cluster.wait_created())
    assert cluster.jobs() == []


def test_a_turn_that_waits_for_a_job_follows_a_mended_model(cluster):
    cluster.apply_model("main", image=ABSENT_IMAGE)
    turn = cluster.start().start("hi")
    stuck = cluster.wait_created()
    cluster.apply_model("main")
    assert turn.text() == "OK"
    cluster.wait_deleted(stuck)


def test_a_turn_that_waits_for_a_job_fails_when_the_model_is_deleted(cluster):
    cluster.apply_model("main", image=ABSENT_IMAGE)
    turn = cluster.start().start("hi")
    stuck = cluster.wait_created()
    cluster.store.remove(MODELS, "main")
    assert "main" in turn.error().message
    cluster.wait_deleted(stuck)


@pytest.mark.parametrize("is_seen", [True, False], ids=["seen", "unseen"])
def test_a_model_deleted_and_made_again_under_its_name_is_the_new_one(cluster, is_seen):
    cluster.kubelet.set_secret("echo", ECHO)
    agent = cluster.start()
    agent.ask("one")
    with cluster.changing(), contextlib.nullcontext() if is_seen else cluster.api.unseen(MODELS):
        cluster.store.remove(MODELS, "main")
        cluster.apply_model("main", secretName="echo")
    assert agent.ask("two") == "two"
    cluster.wait_deleted(cluster.wait_created())
    assert len(cluster.jobs()) == 1
