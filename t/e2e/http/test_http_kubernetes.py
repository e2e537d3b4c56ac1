"""The HTTP API with the kubernetes launcher, whose models are resources and whose Jobs are pods."""

import contextlib
import json

import pytest

from fakes.kubernetes_store import MODELS
from harness.http_api import whole_and_streamed
from harness.http_client import HttpClient

SEARCH = {"type": "web_search_20250305", "name": "web_search"}
FETCH = {"type": "web_fetch_20250910", "name": "web_fetch"}


@pytest.fixture
def client(sandbox, cluster, protocol):
    address = sandbox.free_address()
    cluster.controller.configure({"http.listen": address})
    with contextlib.closing(HttpClient(address, protocol, "any-token")) as opened:
        yield opened


@whole_and_streamed
def test_a_request_starts_a_pod_with_the_resources_settings(cluster, client, provider, stream):
    provider.strict = False
    cluster.kubelet.set_secret("open", {k: v for k, v in cluster.secret.items() if k != "model"})
    cluster.apply_model(
        "claude", secretName="open", aliases=["claude-*"], passModel=True,
        providerTools=["web_search*"],
    )
    cluster.start()
    body = client.protocol.request("Hi", tools=[SEARCH, FETCH])

    assert client.post(body, model="claude-x-1", stream=stream).answer().text == "OK"

    sent = json.loads(provider.last.raw)
    assert (sent["model"], sent["tools"]) == ("claude-x-1", [SEARCH])
    (job,) = cluster.created()
    assert job["metadata"]["labels"]["tightbeam.dev/model"] == "claude"


def test_of_two_resources_with_one_alias_the_first_by_name_gets_it(cluster, client):
    cluster.apply_model("b", aliases=["shared"])
    cluster.apply_model("a", aliases=["shared"])
    cluster.start()
    assert client.ask(model="shared").text == "OK"
    assert cluster.wait_created()["metadata"]["labels"]["tightbeam.dev/model"] == "a"


def test_a_request_before_the_catalog_is_told_to_come_back(cluster, client):
    gate = cluster.api.gate("list", MODELS)
    cluster.controller.start()
    early = client.post(client.protocol.request())
    assert early.status == 503 and "retry-after" in early.headers

    gate.open()
    cluster.controller.log.wait("info server: serving: ")
    assert client.ask().text == "OK"


def test_an_unusable_resource_says_why(cluster, client):
    cluster.apply_model("main", providerTools="web_search")
    cluster.start()
    cluster.controller.log.expect('error watch: .*"main".*providerTools')
    assert "spec.providerTools" in client.post(client.protocol.request()).error()["message"]
    assert cluster.created() == []
