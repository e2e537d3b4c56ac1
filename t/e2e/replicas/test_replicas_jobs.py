"""Two replicas in one fake cluster: whose Jobs are whose, and who writes the status."""

import signal

import pytest

from fakes.discord import FakeDiscord
from fakes.kubernetes_rules import STATUS_ROLE
from fakes.kubernetes_store import CHANNELS, JOBS, MODELS, name_of
from fakes.script import HttpError
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.waiting import becomes_true


@pytest.fixture
def replicas(sandbox, cluster):
    """Not yet started."""
    database = sandbox.database()
    cluster.controller.use_database(database)
    both = [cluster.controller, sandbox.controller(database=database)]
    cluster.admit(both[1])
    cluster.api.role |= STATUS_ROLE
    for each in both:
        each.configure({"history.postgres_timeout": 1, "kubernetes.status": True})
    return both


def serve(replica):
    replica.start().log.wait("info server: serving: .* 0 adopted Jobs")
    return replica.agent()


def replica_of(job):
    return job["metadata"]["labels"]["tightbeam.dev/replica"]


def reason(cluster, kind=MODELS, name="main"):
    conditions = cluster.store.get(kind, name).get("status", {}).get("conditions", [])
    return conditions and conditions[0]["reason"]


def written(cluster, kind):
    patches = cluster.api.requests(kind, "patch")
    return [each.body["status"]["conditions"][0]["reason"] for each in patches]


def test_each_has_its_own_job_and_deletes_only_that_as_it_exits(cluster, replicas):
    first, second = replicas
    assert serve(first).ask("one") == "OK"
    assert serve(second).ask("two") == "OK"
    own, other = cluster.created()
    assert sorted(map(replica_of, (own, other))) == first.database.live_replicas()

    mark = second.log.mark()
    second.kill_worker("server")
    second.log.wait("info server: serving: .* 1 adopted Jobs", mark)
    first.quit()
    cluster.wait_gone(own)
    assert second.agent().ask("three") == "OK"
    assert cluster.jobs() == [name_of(other)] and len(cluster.created()) == 2


def test_the_job_of_a_killed_replica_is_removed_and_that_of_a_live_one_stays(cluster, replicas):
    first, second = replicas
    assert [serve(each).ask("hi") for each in replicas] == ["OK", "OK"]
    lost, kept = cluster.created()
    first.crash()
    second.log.wait(f"info launcher: the replica of Job {name_of(lost)} is gone")
    cluster.wait_gone(lost)
    assert [each.name for each in cluster.api.requests(JOBS, "delete")] == [name_of(lost)]
    assert cluster.jobs() == [name_of(kept)]


def test_a_job_that_a_controller_on_files_has_left_is_removed(sandbox, cluster):
    cluster.controller.configure({"history.postgres_file": None})
    assert cluster.start().ask("hi") == "OK"
    cluster.controller.quit()
    cluster.controller.use_database(sandbox.database())
    assert cluster.start({"history.postgres_timeout": 0.5}).ask("hi") == "OK"
    left, own = cluster.created()
    cluster.wait_deleted(left)
    assert cluster.jobs() == [name_of(own)]


def test_a_model_shows_the_latest_turn_of_any_replica_and_does_not_flap(
    cluster, replicas, provider
):
    first, second = map(serve, replicas)
    first.ask("one")
    cluster.store.wait(lambda: reason(cluster) == "Answered")
    provider.reply(HttpError(401, "no"))
    second.start("two", conversation="other").error()
    cluster.store.wait(lambda: reason(cluster) == "KeyRefused")
    # Each replica has had its chance to object once it has seen a later resource.
    marks = [each.log.mark() for each in replicas]
    cluster.apply_model("later")
    for replica, mark in zip(replicas, marks):
        replica.log.wait("info master: the catalog has 2 models", mark)
    assert reason(cluster) == "KeyRefused"
    first.ask("three")
    cluster.store.wait(lambda: reason(cluster) == "Answered")
    assert [each for each in written(cluster, MODELS) if each != "NotUsedYet"] == [
        "Answered", "KeyRefused", "Answered",
    ]


@pytest.mark.parametrize("end", ["quit", "crash"])
def test_only_one_has_a_channel_job_and_its_successor_waits_for_that_to_go(
    sandbox, cluster, replicas, end
):
    discord = sandbox.platform(FakeDiscord())
    discord.identify_gap = 0
    cluster.kubelet.set_secret("bot", discord.keys)
    cluster.apply_channel("chat", image=None)
    first, second = replicas
    serve(first)
    first.wait_online()
    serve(second)
    cluster.store.wait(lambda: reason(cluster, CHANNELS, "chat") == "Online")
    (old,) = cluster.created()
    assert written(cluster, CHANNELS) == ["Connecting", "Online"]

    getattr(first, end)()
    second.wait_online()
    new = cluster.wait_created(2)
    events = [each for each in cluster.store.events if each.kind == JOBS]
    last = events[[name_of(each.object) for each in events].index(name_of(new)) - 1]
    assert last.type == "DELETED" or last.object["status"].get("conditions")
    assert replica_of(new) != replica_of(old)
    assert becomes_true(lambda: cluster.jobs() == [name_of(new)])
    cluster.store.wait(lambda: reason(cluster, CHANNELS, "chat") == "Online")


def test_a_replica_that_drains_still_starts_a_job_and_then_deletes_it(cluster, replicas):
    replica = replicas[0]
    replica.configure({
        "grpc.drain_delay": 0.01, "http.listen": "unix:http.sock", "http.allow_anonymous": True,
    })
    replica.start().log.wait("info server: serving: ")
    client = HttpClient(f"unix:{replica.dir}/http.sock", PROTOCOLS["messages"], None)
    replica.close_first(client)
    idle = client.connect()
    replica.master.signal(signal.SIGTERM)
    replica.log.wait("info server: moving the clients")
    assert client.ask("hi", connection=idle).text == "OK"
    assert replica.master.wait() == 0
    cluster.wait_gone(cluster.wait_created())
