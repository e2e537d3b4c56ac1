"""The Ready condition of each resource, with kubernetes.status."""

import contextlib
import json

import pytest

from fakes.kubernetes_rules import STATUS_ROLE
from fakes.kubernetes_store import CHANNELS, CLIENTS, JOBS, MODELS
from fakes.script import HttpError
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.kubernetes import ABSENT_IMAGE, CHANNEL_IMAGE
from harness.kubernetes_clients import ClientsCluster, sha256

PROVIDERS_WORDS = "words that only the provider has said"


@pytest.fixture(autouse=True)
def status_is_on(cluster):
    cluster.api.role |= STATUS_ROLE
    cluster.controller.configure({"kubernetes.status": True})


def wait_reason(cluster, reason, kind=MODELS, name="main"):
    """Returns the condition, once it is about the resource's present spec."""
    def condition():
        resource = cluster.store.get(kind, name)
        for each in resource.get("status", {}).get("conditions", []):
            is_current = each["observedGeneration"] == resource["metadata"]["generation"]
            if is_current and (each["type"], each["reason"]) == ("Ready", reason):
                return each

    return cluster.store.wait(condition)


def written(cluster, name="main"):
    patches = [each for each in cluster.api.requests(MODELS, "patch") if each.name == name]
    return [each.body["status"]["conditions"][0]["reason"] for each in patches]


def test_nothing_is_written_without_the_setting(cluster):
    assert cluster.start({"kubernetes.status": None}).ask("hi") == "OK"
    assert written(cluster) == []


def test_a_model_is_unknown_until_a_turn_and_is_written_only_on_a_change(cluster):
    cluster.apply_model("other")
    agent = cluster.start()
    assert wait_reason(cluster, "NotUsedYet")["status"] == "Unknown"
    agent.ask("one")
    assert wait_reason(cluster, "Answered")["status"] == "True"
    agent.ask("two")
    cluster.controller.quit()
    cluster.start().ask("three", model="other")
    wait_reason(cluster, "Answered", name="other")
    assert written(cluster) == ["NotUsedYet", "Answered"]
    assert sum("-main-" in name for name in cluster.jobs()) == 1

    cluster.apply_model("main", maxTokens=5)
    assert wait_reason(cluster, "NotUsedYet")["observedGeneration"] == 2


def test_the_providers_errors_show_without_its_words_and_go_away(cluster, provider):
    agent = cluster.start()
    times = set()
    for code, reason in (401, "KeyRefused"), (404, "ProviderRefused"), (503, "ProviderUnavailable"):
        provider.reply(HttpError(code, f"{PROVIDERS_WORDS} {provider.api_key}"))
        assert agent.start("hi", conversation=f"c{code}").error().code == code
        condition = wait_reason(cluster, reason)
        assert condition["status"] == "False" and 'Secret "key"' in condition["message"]
        times.add(condition["lastTransitionTime"])
    assert len(times) == 1
    agent.ask("hi")
    wait_reason(cluster, "Answered")
    sent = json.dumps([each.body for each in cluster.api.requests(MODELS, "patch")])
    assert PROVIDERS_WORDS not in sent and provider.api_key not in sent


@pytest.mark.parametrize("provider, reason", [
    ("anthropic", "KeyRefused"), ("openai", "KeyRefused"), ("gemini", "ProviderRefused"),
], indirect=["provider"])
def test_a_wrong_key_shows_after_a_turn_over_http(sandbox, cluster, provider, reason):
    cluster.kubelet.set_secret("key", cluster.secret | {"api-key": "sk-wrong"})
    address, protocol = sandbox.free_address(), PROTOCOLS["messages"]
    cluster.start({"http.listen": address, "http.allow_anonymous": True})
    with contextlib.closing(HttpClient(address, protocol, None)) as http:
        assert http.post(protocol.request("hi")).status != 200
        provider.refusals.clear()
        assert "api-key" in wait_reason(cluster, reason)["message"]
        cluster.kubelet.set_secret("key", cluster.secret)
        http.ask("hi")
    wait_reason(cluster, "Answered")


def test_a_job_that_cannot_work_shows_why(cluster):
    cluster.apply_model("no-secret", secretName="late")
    cluster.apply_model("no-image", image=ABSENT_IMAGE)
    cluster.apply_model("wrong-image", image=CHANNEL_IMAGE)
    cluster.api.script("create", JOBS, HttpError(422, "denied"))
    agent = cluster.start({"turns.start_timeout": 2})
    agent.start("hi", model="main").error()
    names = "no-secret", "no-image", "wrong-image"
    for turn in [agent.start("hi", model=name, conversation=name) for name in names]:
        turn.error()
    for each in cluster.containers:
        each.log.allow("is missing|the Job has no channel")
    for name, reason, word in [
        ("main", "JobRefused", "allowedImages"), ("no-secret", "SecretUnusable", '"late"'),
        ("no-image", "JobNotStarted", ABSENT_IMAGE), ("wrong-image", "JobFailed", CHANNEL_IMAGE),
    ]:
        assert word in wait_reason(cluster, reason, name=name)["message"]


def test_an_invalid_resource_shows_why_until_it_is_corrected(cluster):
    cluster.apply_model("main", concurrency=0)
    cluster.apply_channel("chat", type="irc")
    cluster.start()
    cluster.controller.log.allow("cannot be used")
    assert "spec.concurrency" in wait_reason(cluster, "Invalid")["message"]
    assert "spec.type" in wait_reason(cluster, "Invalid", CHANNELS, "chat")["message"]
    cluster.apply_model("main")
    wait_reason(cluster, "NotUsedYet")


def test_a_channel_shows_its_secret_and_its_platform(cluster, platform):
    wrong_token = platform.keys["bot-token"] + "0"
    cluster.apply_channel("chat", type=platform.name, image=None)
    cluster.start()
    cluster.controller.log.allow('error server: channel "chat"')
    wait_reason(cluster, "SecretUnusable", CHANNELS, "chat")
    cluster.kubelet.set_secret("bot", platform.keys | {"bot-token": wrong_token})
    wait_reason(cluster, "PlatformRefused", CHANNELS, "chat")
    platform.refusals.clear()
    cluster.kubelet.set_secret("bot", platform.keys)
    assert wait_reason(cluster, "Online", CHANNELS, "chat")["status"] == "True"


def test_clients_show_whether_they_are_in_use(sandbox, cluster):
    clients = {
        "good": ({}, "Accepted"), "paused": ({"paused": True}, "Paused"),
        "bad": ({"dailyUsd": -1}, "Invalid"),
        "one": ({"tokenSha256": sha256("same")}, "Conflict"),
        "two": ({"tokenSha256": sha256("same")}, "Conflict"),
    }
    for name, (spec, _) in clients.items():
        cluster.apply_client(name, **spec)
    cluster.apply_channel("chat", client="late")
    ClientsCluster(sandbox, cluster).start()
    for name, (_, reason) in clients.items():
        wait_reason(cluster, reason, CLIENTS, name)
    wait_reason(cluster, "ClientMissing", CHANNELS, "chat")
    cluster.store.remove(CLIENTS, "two")
    cluster.apply_client("late")
    wait_reason(cluster, "Accepted", CLIENTS, "one")
    wait_reason(cluster, "Connecting", CHANNELS, "chat")


@pytest.mark.parametrize("code, remedy", [(403, "status.enabled"), (404, "apply deploy/crds/")])
def test_an_old_role_or_crd_is_named_once_and_stops_no_turn(cluster, code, remedy):
    cluster.api.script("patch", MODELS, *[HttpError(code, "no")] * 4)
    assert cluster.start().ask("hi") == "OK"
    wait_reason(cluster, "Answered")
    assert len(cluster.controller.log.find(f"warn watch: cannot write .*{remedy}")) == 1


def test_a_status_is_not_written_to_a_resource_that_has_been_made_again(cluster):
    cluster.apply_model("main", concurrency=0)
    gate = cluster.api.gate("patch", MODELS)
    cluster.start()
    cluster.controller.log.allow("cannot be used")
    gate.wait_request()
    cluster.store.remove(MODELS, "main")
    cluster.apply_model("main")
    gate.open()
    wait_reason(cluster, "NotUsedYet")
    assert "Invalid" not in json.dumps([each.object for each in cluster.store.events])


@pytest.mark.parametrize("role", ["watch", "server"])
def test_many_resources_are_written_and_a_new_worker_goes_on(cluster, role):
    names = [f"m{number}" for number in range(20)]
    for name in names:
        cluster.apply_model(name)
    cluster.start()
    for name in names:
        wait_reason(cluster, "NotUsedYet", name=name)
    cluster.controller.kill_worker(role)
    cluster.controller.log.wait("info server: serving: ", count=1 + (role == "server"))
    cluster.controller.agent().ask("hi", model="main")
    wait_reason(cluster, "Answered")
    assert [written(cluster, name) for name in names] == [["NotUsedYet"]] * len(names)
