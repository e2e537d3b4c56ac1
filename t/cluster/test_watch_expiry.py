"""The API server restarts. That disturbs the whole cluster, so this file's name sorts last."""

import re

from harness import procfs

from .installation import model, of_model, secret
from .tool import eventually

# For three kinds. A loop with no pause makes hundreds of requests a second.
MOST_REQUESTS = 30


def end_the_watch_cleanly(tightbeam):
    """The controller lists after a broken watch. Only after a clean end does it use its version."""
    *_, watch = [
        event for event in tightbeam.audit()
        if (event["verb"], event["objectRef"]["resource"]) == ("watch", "tightbeammodels")
    ]
    # A change to a CRD ends the watches of its kind.
    tightbeam.namespace.kubectl(
        "patch", "crd", "tightbeammodels.tightbeam.dev", "--type=merge",
        '--patch={"spec": {"names": {"categories": ["changed"]}}}',
    )
    eventually(
        lambda: (watch["auditID"], "ResponseComplete") in
        [(event["auditID"], event["stage"]) for event in tightbeam.audit()],
        "the watch has ended",
    )


def test_a_model_deleted_while_the_watch_expires_leaves_the_catalog(site, keys):
    tightbeam = site.install_chart("expiry").wait_serving()
    tightbeam.apply(secret("llm", keys), model("kept", "llm"), model("gone", "llm"))
    assert tightbeam.agent.ask("hi", model="gone") == "OK"
    before = len(tightbeam.audit())

    # A new API server knows no version from before its start, and the worker sleeps through it.
    with procfs.stopped(tightbeam.worker("watch")):
        end_the_watch_cleanly(tightbeam)
        site.cluster.restart_api()
        tightbeam.namespace.kubectl("delete", "tbm", "gone")
        tightbeam.namespace.apply(model("new", "llm"))
        # Until its cache is full, the server would answer a watch with 429.
        uri = "/apis/tightbeam.dev/v1/namespaces/expiry/tightbeammodels?watch=1&timeoutSeconds=1"
        eventually(lambda: site.cluster.kubectl("get", "--raw", uri, check=False).stdout, uri)
        assert tightbeam.catalog().keys() == {"kept", "gone"}
    eventually(lambda: tightbeam.catalog().keys() == {"kept", "new"}, "the catalog is right")
    assert "cannot watch tightbeammodels: the API server answered 410: too old" in tightbeam.log()

    assert tightbeam.agent.ask("hi", model="new") == "OK"
    tightbeam.wait_no_job(of_model("gone"))
    requests = {event["auditID"] for event in tightbeam.audit()[before:]}
    # Those that found no server are only in the controller's log.
    failures = re.findall("cannot (?:list|watch)", tightbeam.log())
    print(f"{len(requests)} requests, {len(failures)} failures")
    assert len(requests) <= MOST_REQUESTS and len(failures) <= MOST_REQUESTS
    assert tightbeam.controller_pod()["status"]["containerStatuses"][0]["restartCount"] == 0
