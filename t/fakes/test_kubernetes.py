"""The fake API server answers as a real one does: the same walk is taken through both."""

import contextlib
import http.client
import json
import ssl
from urllib.parse import quote, urlsplit

import pytest

from cluster.tool import running
from harness import ROOT

from . import DEADLINE
from .certificates import Authority
from .kubernetes import FakeApiServer
from .kubernetes_kubelet import expand
from .kubernetes_store import MODELS

JOBS = "/apis/batch/v1/namespaces/agents/jobs"
MODEL_LIST = "/apis/tightbeam.dev/v1/namespaces/agents/tightbeammodels"
MODEL = MODELS.header | {"metadata": {"name": "main"}, "spec": {"secretName": "key"}}


class Account:
    def __init__(self, port, ca, token):
        self._port = port
        self._tls = ssl.create_default_context(cafile=ca)
        self._headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}

    def call(self, method, path, body=None, **headers):
        """The status, and each line of the body."""
        link = http.client.HTTPSConnection(
            "127.0.0.1", self._port, context=self._tls, timeout=DEADLINE
        )
        with contextlib.closing(link):
            link.request(method, path, body and json.dumps(body), self._headers | headers)
            response = link.getresponse()
            return response.status, *map(json.loads, response.read().splitlines())


@pytest.fixture
def fake(tmp_path):
    authority = Authority(tmp_path)
    with contextlib.closing(FakeApiServer(authority.server_context(), "agents")) as api:
        api.store.put(MODELS, MODEL)
        yield Account(api.port, authority.ca, api.token)


@pytest.fixture
def real():
    with running("--api-only") as cluster:
        cluster.kubectl("create", "namespace", "agents")
        kubectl = ["--namespace", "agents"]
        cluster.kubectl(*kubectl, "apply", f"-f={ROOT}/deploy/crds", f"-f={ROOT}/deploy/rbac.yaml")
        cluster.kubectl("wait", "--for=condition=Established", "crd", "--all")
        cluster.kubectl(*kubectl, "apply", "-f", "-", stdin=json.dumps(MODEL))
        token = cluster.kubectl(*kubectl, "create", "token", "tightbeam-controller").stdout.strip()
        server = cluster.kubectl("config", "view", "-o=jsonpath={..server}").stdout
        yield Account(urlsplit(server).port, cluster.dir / "ca.crt", token)


def job(name="x", labels=None, container=None, **pod):
    containers = [{"name": "job", "image": "i", "env": [{"name": "A", "value": ""}]}]
    containers[0] |= container or {}
    spec = {"restartPolicy": "Never", "containers": containers} | pod
    return {
        "apiVersion": "batch/v1", "kind": "Job",
        "metadata": {"name": name, "labels": labels or {"ours": "yes"}},
        "spec": {"template": {"spec": spec}},
    }


# The status, its reason, a part of the message, and the request.
REFUSED = [
    (403, "Forbidden", "secrets is forbidden", "GET", "/api/v1/namespaces/agents/secrets"),
    (403, "Forbidden", "pods is forbidden", "GET", "/api/v1/namespaces/agents/pods"),
    (403, "Forbidden", "cannot list", "GET", JOBS.replace("agents", "other")),
    (403, "Forbidden", "cannot list", "GET", "/apis/batch/v1/jobs"),
    (403, "Forbidden", "cannot update", "PUT", JOBS + "/a", job("a")),
    (403, "Forbidden", "cannot deletecollection", "DELETE", JOBS),
    (403, "Forbidden", "cannot delete", "DELETE", MODEL_LIST + "/main"),
    (404, "NotFound", 'jobs.batch "x" not found', "DELETE", JOBS + "/x"),
    (409, "AlreadyExists", 'jobs.batch "a" already exists', "POST", JOBS, job("a")),
    (400, "BadRequest", "continue token", "GET", JOBS + "?limit=1&continue=zz"),
    (400, "BadRequest", "unable to parse", "GET", JOBS + "?labelSelector=a/b/c"),
    (422, "Invalid", "propagationPolicy", "DELETE", JOBS + "/a?propagationPolicy=foreground"),
    *[(400, "BadRequest", "cannot be handled as a Job", "POST", JOBS, body) for body in [
        job(container={"args": [1]}), job(container={"resources": {"limits": {"cpu": "lots"}}}),
    ]],
    *[(422, "Invalid", f"{field}: ", "POST", JOBS, body) for field, body in [
        ("metadata.name", job("X")),
        ("metadata.name", job("a-.b")),
        ("spec.template.labels", job("x" * 64)),
        ("metadata.labels", job(labels={"a": "x-"})),
        ("metadata.labels", job(labels={"a": "x" * 64})),
        ("restartPolicy", job(restartPolicy="Always")),
        ("nodeSelector", job(nodeSelector={"a": "b c"})),
        ("volumes[0].secret.secretName", job(volumes=[{"name": "v", "secret": {}}])),
        ("containers[0].image", job(container={"image": ""})),
        ("volumeMounts[0].name",
         job(container={"volumeMounts": [{"name": "v", "mountPath": "/v"}]})),
    ]],
]


def check_refusals(account):
    for status, reason, words, *request in REFUSED:
        code, body = account.call(*request)
        assert (code, body["kind"], body["code"]) == (status, "Status", status), request
        assert body["reason"] == reason and words in body["message"], request
    assert account.call("GET", JOBS, authorization="Bearer wrong")[0] == 401
    assert account.call("GET", JOBS, authorization="")[0] == 403
    assert account.call("POST", JOBS, job(), **{"content-type": "text/plain"})[0] == 415


def check_lists(account):
    """Returns the version of the Jobs' list."""
    _, models = account.call("GET", MODEL_LIST + "?limit=100")
    assert models["metadata"]["continue"] == "" and models["items"][0]["kind"] == MODELS.name

    query = JOBS + "?labelSelector=ours&limit=2"
    _, first = account.call("GET", query)
    assert account.call("POST", JOBS, job("late"))[0] == 201
    query += "&continue=" + quote(first["metadata"]["continue"], safe="")
    _, second = account.call("GET", query)
    assert [each["metadata"]["name"] for each in first["items"] + second["items"]] == list("abc")
    assert second["metadata"] == {"resourceVersion": first["metadata"]["resourceVersion"]}
    assert account.call("GET", query + "&resourceVersion=5")[0] == 400

    [stored] = second["items"]
    template = stored["spec"]["template"]
    assert stored.keys() == {"metadata", "spec", "status"} and stored["spec"]["backoffLimit"] == 6
    assert template["metadata"]["labels"]["job-name"] == "c"
    assert template["spec"]["containers"][0]["env"] == [{"name": "A"}]
    return second["metadata"]["resourceVersion"]


def check_deletions(account, version):
    assert account.call("DELETE", JOBS + "/a")[1]["kind"] == "Job"
    assert account.call("DELETE", JOBS + "/b", {"propagationPolicy": "Foreground"})[0] == 200
    for name in ("c", "other"):
        _, answer = account.call("DELETE", f"{JOBS}/{name}?propagationPolicy=Background")
        assert answer["status"] == "Success"
    query = f"?watch=1&labelSelector=ours%3Dyes&timeoutSeconds=1&resourceVersion={version}"
    _, *events = account.call("GET", JOBS + query)
    seen = [(event["type"], event["object"]["metadata"]) for event in events]
    assert [(type, each["name"], each.get("finalizers")) for type, each in seen] == [
        ("ADDED", "late", None), ("MODIFIED", "a", ["orphan"]),
        ("MODIFIED", "b", ["foregroundDeletion"]), ("DELETED", "c", None),
    ]


@pytest.mark.parametrize("server", ["fake", "real"])
def test_it_refuses_lists_deletes_and_watches(request, server):
    account = request.getfixturevalue(server)
    for body in (job("a"), job("b"), job("c"), job("other", {"theirs": "yes"})):
        assert account.call("POST", JOBS, body)[0] == 201
    check_refusals(account)
    check_deletions(account, check_lists(account))


def test_the_kubelet_expands_only_the_variables_that_it_knows():
    assert expand("$(A) $$(A) $(B) $A $$", {"A": "1"}) == "1 $(A) $(B) $A $"
