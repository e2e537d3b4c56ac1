"""A cluster that assigns user ids, as OpenShift does, and annotates Jobs, as GKE Autopilot does."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import pytest

from harness import procfs

from .installation import CONTROLLER, model, name_of, of_model, process_in, secret
from .site import CHART
from .tool import eventually

NAMESPACE, ASSIGNED_ID, ANNOTATION = "managed", 1000680000, "autopilot.gke.io/warden-version"
ID_FIELDS = "runAsUser", "runAsGroup", "fsGroup"


def review(item):
    if item["kind"] == "Job":
        changes = {"/metadata/annotations/" + ANNOTATION.replace("/", "~1"): "1"}
    elif item["spec"]["securityContext"].keys() & set(ID_FIELDS):
        return {"allowed": False, "status": {"message": "the ids are not in the range"}}
    else:
        changes = {f"/spec/securityContext/{key}": ASSIGNED_ID for key in ("runAsUser", "fsGroup")}
    patch = json.dumps([{"op": "add", "path": path, "value": v} for path, v in changes.items()])
    encoded = base64.b64encode(patch.encode()).decode()
    return {"allowed": True, "patchType": "JSONPatch", "patch": encoded}


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        request = body.pop("request")
        response = review(request["object"]) | {"uid": request["uid"]}
        answer = json.dumps(body | {"response": response})
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer.encode())


@pytest.fixture(scope="module")
def webhook(site, authority):
    with ThreadingHTTPServer(("127.0.0.1", 0), Webhook) as server:
        server.socket = authority.server_context().wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        site.cluster.kubectl("apply", "-f", "-", stdin=json.dumps({
            "apiVersion": "admissionregistration.k8s.io/v1", "kind": "MutatingWebhookConfiguration",
            "metadata": {"name": NAMESPACE},
            "webhooks": [{
                "name": "managed.cluster.test", "sideEffects": "None",
                "admissionReviewVersions": ["v1"],
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": NAMESPACE}},
                "rules": [{
                    "apiGroups": ["", "batch"], "apiVersions": ["v1"], "operations": ["CREATE"],
                    "resources": ["pods", "jobs"],
                }],
                "clientConfig": {
                    "url": site.network.expose(f"https://127.0.0.1:{server.server_port}/"),
                    "caBundle": base64.b64encode(authority.ca.read_bytes()).decode(),
                },
            }],
        }))
        yield
        site.cluster.kubectl("delete", "mutatingwebhookconfiguration", NAMESPACE)
        server.shutdown()


@pytest.fixture(scope="module")
def tightbeam(site, webhook):
    site.cluster.kubectl("create", "priorityclass", "gateway", "--value=1000")
    usual = {
        "priorityClassName": "gateway", "podLabels": {"team": "blue"},
        "podAnnotations": {"a.test/note": "kept"},
    }
    tightbeam = site.install_chart(
        NAMESPACE, clusterAssignsIds=True, jobs=usual, token={"secretName": "agents"}, **usual)
    tightbeam.namespace.apply(secret("agents", {"token": "the-first-token"}))
    tightbeam.use_token("the-first-token")
    tightbeam.wait_serving().apply(secret("echo", {"provider": "echo"}), model("echo", "echo"))
    return tightbeam


def test_pods_run_with_assigned_ids_and_the_usual_values_once_the_annotation_is_allowed(tightbeam):
    refusal = tightbeam.agent.start("hi").error().message
    assert ANNOTATION in refusal and "policy.allowedAnnotations" in refusal
    tightbeam.namespace.helm(
        "upgrade", "tightbeam", CHART, "--reuse-values",
        "--set=policy.allowedAnnotations={autopilot.gke.io/*}",
    )
    eventually(lambda: tightbeam.agent.start("hi").ending().HasField("complete"), "a turn works")

    assert ANNOTATION in tightbeam.only("jobs", of_model("echo"))["metadata"]["annotations"]
    for pod in tightbeam.controller_pod(), tightbeam.only("pods", of_model("echo")):
        status = procfs.read(process_in(pod, "tightbeam"), "status").decode()
        assert f"Uid:\t{ASSIGNED_ID}\t" in status
        assert (pod["spec"]["priority"], pod["metadata"]["labels"]["team"]) == (1000, "blue")
        assert pod["metadata"]["annotations"]["a.test/note"] == "kept"
    inside = "exec", f"deployment/{CONTROLLER}", "--", "tightbeam"
    assert "echo" in tightbeam.namespace.kubectl(*inside, "status").stdout


def test_a_renewed_secret_is_used_without_a_command(tightbeam):
    pod = name_of(tightbeam.controller_pod())
    tightbeam.namespace.apply(secret("agents", {"token": "the-second-token"}))
    # Any change to a pod has the kubelet update its mounts now, and not within a minute.
    tightbeam.namespace.kubectl("annotate", "pod", pod, "a.test/poke=1")
    code, _ = eventually(tightbeam.refusal, "the first token is refused")
    assert code == grpc.StatusCode.UNAUTHENTICATED
    tightbeam.use_token("the-second-token")
    assert tightbeam.refusal() is None
