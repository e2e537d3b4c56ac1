"""A vendor's request goes through the chart's HTTP port to a Job's pod."""

import contextlib
import json
import ssl

from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS

from . import PATIENCE
from .installation import CONTROLLER, model, name_of, of_model, secret
from .network import NODE
from .tool import eventually

TOKEN = "the-agents-token"


class TlsClient(HttpClient):
    """The relay to the Service is a unix socket, and a request may wait for a pod to start."""

    def connect(self):
        connection = self.tls.wrap_socket(super().connect(), server_hostname=NODE)
        connection.settimeout(PATIENCE)
        return self._opened.enter_context(connection)


def test_a_request_with_the_token_reaches_the_provider_over_tls(site, authority, provider, keys):
    tightbeam = site.install_chart(
        "http", http={"enabled": True, "tlsSecretName": "listener"}, token={"secretName": "agents"}
    )
    pair = {"tls.crt": authority.cert.read_text(), "tls.key": authority.key.read_text()}
    tightbeam.namespace.apply(
        secret("agents", {"token": TOKEN}), secret("listener", pair), secret("llm", keys),
        model("main", "llm", aliases=["claude-*"], resources={"limits": {"memory": "64Mi"}}),
    )
    tightbeam.wait_serving()
    address = site.network.reach(f"{CONTROLLER}.http.svc:8080")
    protocol, tls = PROTOCOLS["messages"], ssl.create_default_context(cafile=authority.ca)

    with contextlib.closing(TlsClient(address, protocol, TOKEN, tls)) as client:
        eventually(lambda: b'"main"' in client.get("/v1/models").received, "the model is listed")
        reply = provider.hold("Hel")
        exchange = client.stream(protocol.request("Hi"), model="claude-x", conversation="c")
        exchange.read_until("Hel")
        reply.finish("lo")
        assert exchange.answer().text == "Hello"
        client.token = "wrong"
        assert client.post(protocol.request("Hi")).status == 401

    tightbeam.wait_log("llm-job: ready", name_of(tightbeam.only("pods", of_model("main"))))
    assert json.loads(provider.last.raw)["model"] == keys["model"]
    logged = tightbeam.namespace.kubectl(
        "exec", f"deployment/{CONTROLLER}", "--", "tightbeam", "logs", "--request",
        str(exchange.turn), "/var/log/tightbeam/conversations/c.ndjson",
    )
    assert json.loads(logged.stdout) == json.loads(exchange.sent)
    assert tightbeam.overreach() == []
