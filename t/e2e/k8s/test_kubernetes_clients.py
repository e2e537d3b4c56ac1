"""TightbeamClient resources become the clients."""

import re

import grpc
import pytest

from fakes.kubernetes import DISCOVERY
from fakes.kubernetes_store import CLIENTS
from fakes.script import HttpError
from harness.kubernetes_clients import BAD, LATER, ClientsCluster, sha256


@pytest.fixture
def rig(sandbox, cluster):
    return ClientsCluster(sandbox, cluster)


def cause_of(turn):
    """Of a turn that is refused or fails."""
    try:
        return turn.error().message
    except grpc.RpcError as error:
        return error.details()


def test_without_the_setting_nothing_new_is_asked_for(cluster):
    cluster.apply_client("ci", tokenSha256=sha256("token-of-ci"))
    assert cluster.start().ask("hi") == "OK"
    assert cluster.api.requests(CLIENTS, "list") + cluster.api.requests(DISCOVERY, "get") == []


def test_clients_come_change_and_go(rig, cluster):
    rig.start()
    assert rig.refusal("old-token")[0] == rig.refusal(None)[0] == BAD
    with rig.changing():
        cluster.apply_client("ci", tokenSha256=sha256("old-token"))
    rig.controller.agent(token="old-token").ask("One")
    with rig.changing():
        cluster.apply_client("ci", tokenSha256=[sha256("new-token").upper()])
    assert rig.refusal("old-token")[0] == BAD
    rig.controller.agent(token="new-token").ask("Two")
    assert rig.controller.history("default", "ci").texts() == ["One", "OK", "Two", "OK"]
    with rig.changing():
        cluster.store.remove(CLIENTS, "ci")
    assert rig.refusal("new-token")[0] == BAD


def test_the_first_4096_clients_by_name_are_used(rig, cluster):
    for number in range(4097):
        cluster.apply_client(f"c{number:04}", serviceAccount=f"a{number}")
    rig.start().controller.log.wait("only the first 4096 tightbeamclients by name are used")
    assert rig.refusal(rig.token("a4095")) is None and rig.refusal(rig.token("a4096"))[0] == BAD


def test_a_limit_that_is_empty_differs_from_none(rig, cluster):
    cluster.apply_model("quick")
    for name, models in ("all", None), ("some", ["qu*"]), ("none", []):
        cluster.apply_client(name, tokenSha256=sha256(name), models=models)
    rig.start()
    seen = {name: [each.name for each in rig.controller.agent(token=name).models()]
            for name in ("all", "some", "none")}
    assert seen == {"all": ["main", "quick"], "some": ["quick"], "none": []}


def test_paused_cancels_a_turn_and_refuses_the_next(rig, cluster, provider):
    cluster.apply_client("coder", serviceAccount="coder")
    agent = rig.start().controller.agent(token=rig.token())
    provider.hold("Hel")
    turn = agent.start("One")
    turn.next_delta()
    with rig.changing():
        cluster.apply_client("coder", serviceAccount="coder", paused=True)
    assert "paused" in cause_of(turn) and "paused" in cause_of(agent.start("Two"))


@pytest.mark.parametrize("field, enough, words", [
    ("dailyUsd", 0.5, "budget"), ("monthlyUsd", 0.5, "budget"), ("dailyTokens", 10**6, "budget"),
    ("requestsPerMinute", 5, "minute"), ("concurrency", 1, "concurrency"),
])
def test_each_limit_holds_and_zero_allows_nothing(rig, cluster, field, enough, words):
    cluster.apply_model("main", prices=[{"match": "*", "input": 3, "output": 15, "cachedInput": 1}])
    for name, value in ("none", 0), ("some", enough):
        cluster.apply_client(name, serviceAccount=name, **{field: value})
    controller = rig.start().controller
    assert words in cause_of(controller.agent(token=rig.token("none")).start("hi"))
    assert controller.agent(token=rig.token("some")).ask("hi") == "OK"


def test_an_invalid_client_disables_only_itself_and_is_told_once(rig, cluster):
    bad = [
        {"tokenSha256": "tb-the-token-itself"}, {"tokenSha256": [sha256("x")] * 5},
        {"tokenSha256": {"a": 1}}, {"serviceAccount": "a/b/c"}, {"serviceAccount": "/a"},
        {"serviceAccount": ""}, {"serviceAccount": {"name": "a"}}, {"models": "main"},
        {"providerTools": [1]}, {"dailyUsd": -1}, {"monthlyUsd": "5"}, {"dailyTokens": 0.5},
        {"requestsPerMinute": 1e10}, {"concurrency": 65537}, {"paused": "yes"},
    ]
    for number, spec in enumerate(bad):
        cluster.apply_client(f"bad-{number}", **{"tokenSha256": sha256(f"bad-{number}")} | spec)
    cluster.apply_client("a.b", tokenSha256=sha256("good"))
    cluster.apply_client("good", tokenSha256=sha256("good"), dailyUsd=0.5, concurrency=2)
    rig.start()
    with rig.changing():
        cluster.apply_client("other")
    log = rig.controller.log
    for number, spec in enumerate(bad):
        (field,) = spec
        assert len(log.find(f'warn watch: TightbeamClient "bad-{number}" .*spec.{field} .*; ')) == 1
        assert rig.refusal(f"bad-{number}")[0] == BAD
    assert log.find('"a.b" cannot be used: .*small letters') and "tb-the" not in log.text
    assert rig.refusal("good") is None


@pytest.mark.parametrize("what, first, second", [
    ("token", {"tokenSha256": sha256("same")}, {"tokenSha256": [sha256("x"), sha256("same")]}),
    ("service account", {"serviceAccount": "coder"}, {"serviceAccount": "agents/coder"}),
])
def test_two_clients_with_one_credential_are_both_refused(rig, cluster, what, first, second):
    token = "same" if what == "token" else rig.token()
    cluster.apply_client("a", **first)
    cluster.apply_client("b", **second)
    cluster.apply_client("c", tokenSha256=sha256("own"))
    rig.start()
    assert rig.refusal(token)[0] == BAD and rig.refusal("own") is None
    for name in "ab":
        rig.controller.log.wait(f'"{name}" cannot be used: another has the same {what}')
    with rig.changing():
        cluster.store.remove(CLIENTS, "b")
    assert rig.refusal(token) is None


@pytest.mark.parametrize("status, remedy", [(403, "rbac.yaml"), (404, "crds/")])
def test_while_the_kind_cannot_be_listed_every_call_is_refused(rig, cluster, status, remedy):
    (rig.controller.dir / "shared").write_text("the-shared-token")
    cluster.apply_client("default")
    cluster.api.script("list", CLIENTS, HttpError(status, "no"))
    gate = cluster.api.gate("list", CLIENTS)
    rig.start({"grpc.token_file": "shared"})
    rig.controller.reload({})
    for token in None, "the-shared-token", rig.token():
        code, text = rig.refusal(token)
        assert code == LATER and "TightbeamClients" in text and "its CRDs and its Role" in text
    rig.controller.log.wait(f"cannot list tightbeamclients: .*apply deploy/{remedy}")
    if status == 404:
        rig.controller.log.expect("cannot list tightbeamclients")
    with rig.changing():
        gate.open()
    assert rig.refusal("the-shared-token") is None and rig.refusal(None)[0] == BAD


def test_the_controller_is_not_ready_before_its_first_list(rig, cluster):
    gate = cluster.api.gate("list", CLIENTS)
    agent = rig.controller.start().agent()
    gate.wait_request()
    assert rig.refusal(None)[0] == LATER and not agent.is_serving()
    gate.open()
    rig.controller.log.wait("info server: serving: ")
    assert rig.refusal(None)[0] == BAD


def test_clients_and_keys_outlast_a_reload_and_each_worker(rig, cluster):
    shared = rig.controller.dir / "shared"
    shared.write_text("first-shared-token")
    cluster.apply_client("default")
    cluster.apply_client("coder", serviceAccount="coder")
    rig.start({"grpc.token_file": "shared"})
    shared.write_text("second-shared-token")
    rig.controller.reload({})
    assert rig.refusal("first-shared-token")[0] == BAD
    assert rig.refusal("second-shared-token") is rig.refusal(rig.token()) is None

    cluster.api.script("get", DISCOVERY, *[HttpError(500, "away")] * 20)
    with rig.changing():
        rig.controller.kill_worker("watch")
        cluster.apply_client("new")
    assert rig.refusal(rig.token()) is None
    mark = rig.controller.log.mark()
    rig.controller.kill_worker("server")
    rig.controller.log.wait("info server: serving: ", mark)
    assert rig.refusal(rig.token()) is None


def test_a_channel_names_its_client(rig, cluster):
    cluster.apply_client("coder", serviceAccount="coder")
    for name, client in ("served", "coder"), ("lost", "absent"), ("unnamed", None), ("bad", "A"):
        cluster.apply_channel(name, client=client)
    log = rig.start().controller.log
    log.expect('TightbeamChannel "bad" cannot be used: spec.client')
    log.wait('TightbeamChannel "unnamed" wait for client "default"')
    assert re.findall(r'"(\w+)" wait for client "(\w+)"', log.text) == [
        ("lost", "absent"), ("unnamed", "default")]


@pytest.mark.parametrize("changes, words", [
    ({"clients": []}, "remove either that or clients"),
    ({"launcher": "process"}, "needs the kubernetes launcher"),
])
def test_the_setting_is_never_ignored(rig, changes, words):
    rig.controller.configure(changes)
    done = rig.controller.command("-t")
    assert done.returncode == 1 and re.search(rf"tightbeam\.conf:\d+: .*{words}", done.stderr)


def test_a_subscription_ends_when_its_account_is_taken_away(rig, cluster):
    cluster.apply_client("coder", serviceAccount="coder")
    cluster.apply_client("web", serviceAccount="web")
    rig.start()
    kept, lost = rig.subscribe(rig.token()), rig.subscribe(rig.token("web"))
    with rig.changing():
        cluster.apply_client("web", serviceAccount="other")
    assert lost.code() == grpc.StatusCode.UNAUTHENTICATED and kept.is_active()
