"""Lists and watches that are paged, expire, break or are refused."""

import re

import pytest

from fakes.kubernetes import encode
from fakes.kubernetes_store import CHANNELS, JOBS, MODELS
from fakes.script import End, HttpError

both_workers = pytest.mark.parametrize("kind", [MODELS, JOBS], ids=["watch", "launcher"])


def names(agent):
    return [info.name for info in agent.models()]


def delays(log, kind, count):
    """In seconds, as announced after the first `count` failures."""
    pattern = rf"warn \w+: cannot (?:list|watch) {kind.plural}: .* in ([\d.]+) s"
    log.wait(pattern, count=count)
    return [float(match[1]) for match in log.find(pattern)[:count]]


def test_each_kind_is_listed_once_and_watched_from_the_lists_version(cluster):
    cluster.store.compact()  # So that no item's version will do.
    cluster.start()
    for kind in (MODELS, CHANNELS, JOBS):
        watch = cluster.api.wait_request("watch", kind)
        [listing] = cluster.api.requests(kind, "list")
        assert listing.query["limit"] == "100"
        assert watch.query["resourceVersion"] == str(cluster.store.version)
        assert watch.query["timeoutSeconds"] == "30"
        selector = "tightbeam.dev/type" if kind == JOBS else None
        assert listing.query.get("labelSelector") == watch.query.get("labelSelector") == selector
    pid = cluster.controller.worker_pid("watch")
    assert cluster.controller.master.family()[pid] == "tightbeam: watch worker"


def test_a_list_comes_in_pages_and_what_changes_meanwhile_is_not_missed(cluster):
    many = [f"m{number:03}" for number in range(250)]
    for name in many:
        cluster.apply_model(name)
    cluster.api.script("list", MODELS, None)
    gate = cluster.api.gate("list", MODELS)
    agent = cluster.controller.start().agent()
    gate.wait_request()
    cluster.store.remove(MODELS, "main")
    gate.open()
    cluster.wait_catalog(250)
    cluster.controller.log.wait("info server: serving: ")
    assert names(agent) == many
    pages = cluster.api.requests(MODELS, "list")
    assert ["continue" in page.query for page in pages] == [False, True, True]


def test_a_list_whose_continue_expires_is_begun_again(cluster):
    for number in range(150):
        cluster.apply_model(f"m{number:03}")
    cluster.api.script("list", MODELS, None)
    gate = cluster.api.gate("list", MODELS)
    agent = cluster.controller.start().agent()
    gate.wait_request()
    cluster.store.remove(MODELS, "m000")
    cluster.store.compact()
    gate.open()
    cluster.controller.log.wait("info server: serving: 150 models")
    assert names(agent)[0] == "m001"
    pages = cluster.api.requests(MODELS, "list")
    assert ["continue" in page.query for page in pages] == [False, True, False, True]


@pytest.mark.parametrize("then", [None, HttpError(410, "too old")], ids=["event", "status"])
def test_a_model_deleted_while_the_watch_expires_goes_with_its_job(cluster, then):
    cluster.apply_model("second")
    agent = cluster.start()
    agent.ask("hi", model="second")
    cluster.api.bookmark(MODELS)
    gate = cluster.api.gate("watch", MODELS)
    cluster.api.inject(MODELS, End())
    gate.wait_request()
    with cluster.changing():
        cluster.store.remove(MODELS, "second")
        cluster.store.compact()
        gate.open(then)
    assert names(agent) == ["main"]
    cluster.wait_gone(cluster.wait_created())
    with cluster.changing():
        cluster.apply_model("third")
    assert len(cluster.api.requests(MODELS, "list")) == 2


def test_a_job_deleted_while_the_watch_expires_is_replaced(cluster):
    agent = cluster.start()
    agent.ask("one")
    job = cluster.wait_created()
    with cluster.api.unseen(JOBS):
        cluster.delete_job(job)
        cluster.wait_gone(job)
        turn = agent.start("two")
    assert turn.text() == "OK" and len(cluster.created()) == 2


def test_a_watch_that_ends_goes_on_from_its_last_event_or_bookmark(cluster):
    agent = cluster.start()
    with cluster.changing():
        added = cluster.apply_model("second")
    cluster.api.inject(MODELS, End())
    resumed = cluster.api.wait_request("watch", MODELS, 2)
    assert resumed.query["resourceVersion"] == added["metadata"]["resourceVersion"]

    cluster.api.inject(MODELS)
    cluster.store.compact()
    cluster.api.bookmark(MODELS)
    cluster.api.inject(MODELS, End())
    resumed = cluster.api.wait_request("watch", MODELS, 3)
    assert resumed.query["resourceVersion"] == str(cluster.store.version)
    assert len(cluster.api.requests(MODELS, "list")) == 1 and names(agent) == ["main", "second"]


def test_events_may_be_split_anywhere(cluster):
    cluster.api.chunk_size = 1
    agent = cluster.start()
    with cluster.changing():
        cluster.apply_model("main", description="é😀\n<")
        cluster.apply_model("second")
    assert [info.description for info in agent.models()] == ["é😀\n<", ""]
    assert not cluster.controller.log.find("warn watch")


def event(type, **found):
    return encode({"type": type, "object": found})


GHOST = {"metadata": {"name": "ghost", "resourceVersion": "1"}, "spec": {"secretName": "key"}}
BAD_EVENTS = {
    "not JSON": [b"<html>\n"],
    "no name": [event("ADDED", metadata={"resourceVersion": "1"})],
    "unknown type": [event("RENAMED", **GHOST)],
    "deep": [b'{"type":"ADDED","object":' + b"[" * 100_000 + b"\n"],
    "endless": [b'{"type":"ADDED","object":"' + b"x" * (20 << 20)],
    "unfinished": [event("ADDED", **GHOST)[:-9], End()],
    "error": [event("ERROR", kind="Status", code=500, message="etcd is\n\x1b[31mdown")],
}


@pytest.mark.parametrize("items", BAD_EVENTS.values(), ids=BAD_EVENTS)
def test_a_bad_event_costs_only_its_watch(cluster, items):
    agent = cluster.start()
    cluster.api.inject(MODELS, *items)
    cluster.controller.log.wait("warn watch: cannot watch tightbeammodels: ")
    with cluster.changing():
        cluster.apply_model("second")
    assert names(agent) == ["main", "second"] and "\x1b" not in cluster.controller.log.text


@pytest.mark.parametrize("fault", [
    HttpError(200, body=b"{}"),
    HttpError(200, body=b'{"metadata":{"resourceVersion":"1"},"items":['),
    HttpError(403, "the Role is gone"),
    HttpError(404, body=b"404 page not found\n"),
], ids=["no items", "unfinished", "403", "404"])
def test_a_list_that_fails_later_leaves_the_catalog_as_it_is(cluster, fault):
    agent = cluster.start()
    with cluster.api.unseen(MODELS):
        cluster.api.script("list", MODELS, fault)
        gate = cluster.api.gate("list", MODELS)
    gate.wait_request()
    cluster.controller.log.expect(f"watch: cannot list tightbeammodels: .*{fault.message}")
    assert names(agent) == ["main"]


@both_workers
def test_watches_that_end_at_once_are_tried_ever_more_slowly(cluster, kind):
    cluster.api.script("watch", kind, End(), End())
    gate = cluster.api.gate("watch", kind)
    cluster.start()
    gate.wait_request()
    assert delays(cluster.controller.log, kind, 2) == [0.2, 0.4]
    assert len(cluster.api.requests(kind, "list")) <= 3


def test_watches_that_expire_at_once_are_tried_ever_more_slowly(cluster):
    cluster.api.script("watch", MODELS, *[HttpError(410, "too old")] * 2)
    cluster.start()
    cluster.api.wait_request("watch", MODELS, 3)
    verbs = [request.verb for request in cluster.api.requests(MODELS, "list", "watch")]
    assert verbs == ["list", "watch"] * 3
    assert delays(cluster.controller.log, MODELS, 2) == [0.2, 0.4]


@pytest.mark.parametrize("verb, kind", [("list", MODELS), ("watch", JOBS)], ids=["list", "watch"])
def test_retry_after_is_obeyed(cluster, verb, kind):
    cluster.api.script(verb, kind, HttpError(429, "slow down", {"retry-after": "7"}))
    log = cluster.controller.start().log
    assert delays(log, kind, 1) == [7] and log.find(f"cannot {verb} .*slow down")
    cluster.api.wait_request("watch", CHANNELS)
    assert len(cluster.api.requests(kind, verb)) == 1


def test_a_server_that_is_down_is_tried_ever_more_slowly(sandbox, cluster):
    address = sandbox.free_address()
    cluster.controller.env["KUBERNETES_SERVICE_PORT"] = address.split(":")[1]
    log = cluster.controller.start().log
    for kind in (MODELS, CHANNELS, JOBS):
        assert delays(log, kind, 3) == [0.2, 0.4, 0.8]
    assert log.find(f"cannot list .*{re.escape(address.split(':')[0])}")


def test_turns_go_on_while_the_server_restarts_and_changes_are_caught_up(cluster):
    agent = cluster.start()
    agent.ask("one")
    gates = []
    for kind in (MODELS, JOBS):
        cluster.api.inject(kind)
        gates.append(cluster.api.gate("list", kind))
    cluster.api.drop_connections()
    with cluster.changing():
        for gate in gates:
            gate.wait_request()
        assert agent.is_serving() and agent.ask("two") == "OK"
        cluster.apply_model("second")
        for gate in gates:
            gate.open()
    assert agent.ask("three", model="second") == "OK"
    assert len(cluster.created()) == len(cluster.jobs()) == 2


def test_a_watch_that_falls_silent_is_given_up(cluster):
    cluster.api.gate("watch", MODELS)
    cluster.start({"kubernetes.watch_timeout": 1})
    with cluster.changing():
        cluster.apply_model("second")
    cluster.controller.log.wait("warn watch: cannot watch tightbeammodels")
    assert not cluster.controller.log.find("cannot watch (jobs|tightbeamchannels)")
