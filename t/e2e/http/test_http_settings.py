"""Where the HTTP API may listen, what a reload may change, and which model a name means."""

import pytest

from harness.http_api import HttpApi, every_protocol
from harness.sandbox import model

LOCAL = [
    "127.0.0.1:8080", "http://127.9.9.9:8080/", "LocalHost:8080", "[::1]:8080",
    "[::ffff:127.0.0.1]:8080", "unix:http.sock",
]
OPEN = ["0.0.0.0:8080", "[::]:8080", "192.0.2.1:8080", "127.0.0.1.test:8080", "localhost.test:8080"]


@pytest.mark.parametrize("address", LOCAL)
def test_an_address_of_this_machine_alone_needs_no_token(sandbox, address):
    done = sandbox.controller(changes={"http.listen": address}).command("-t")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("address", OPEN)
def test_any_other_address_needs_a_token_or_allow_anonymous(sandbox, address):
    controller = sandbox.controller(changes={"http.listen": address})
    done = controller.command("-t")
    assert done.returncode != 0
    assert "grpc.token_file" in done.stderr and "http.allow_anonymous" in done.stderr

    controller.configure({"http.allow_anonymous": True})
    assert controller.command("-t").returncode == 0
    (controller.dir / "token").write_text("a-token")
    controller.configure({"http.allow_anonymous": False, "grpc.token_file": "token"})
    assert controller.command("-t").returncode == 0


def refused_reload(controller, changes, cause):
    controller.configure(changes)
    done = controller.command("-s", "reload")
    assert done.returncode != 0 and cause in done.stderr, done.stderr
    controller.log.expect(f"error master: .*{cause}")


def test_a_reload_cannot_take_the_token_from_an_open_listener(sandbox, protocol):
    api = HttpApi(sandbox, protocol)
    api.controller.configure({"http.listen": api.address.replace("127.0.0.1", "0.0.0.0")})
    api.start()
    refused_reload(api.controller, {"grpc.token_file": None}, "without a token")
    api.token = "wrong"
    assert api.post(protocol.request()).status == 401

    api.controller.reload({"http.allow_anonymous": True})
    assert api.ask().text == "OK"


def test_the_address_and_tls_change_only_with_a_restart(sandbox, api, authority):
    tls = {"http.tls_cert": authority.cert, "http.tls_key": authority.key}
    refused_reload(api.controller, tls, "http.tls_cert needs a restart")
    moved = {"http": {"listen": sandbox.free_address()}}
    refused_reload(api.controller, moved, "http.listen needs a restart")
    assert api.ask().text == "OK"


def asked_of_provider(api, name):
    api.ask(model=name)
    return api.provider.last.path + api.provider.last.raw.decode()


@every_protocol
def test_an_alias_chooses_the_model_and_pass_model_the_providers_name(sandbox, protocol):
    models = [
        model("main", aliases=["*"], model="configured-1"),
        model("open", secret_dir="secrets/main", aliases=["asked-*"], pass_model=True),
    ]
    api = HttpApi(sandbox, protocol, {"models": models})
    api.provider.strict = False
    (api.controller.credentials().path / "model").unlink()
    api.start()

    sent = asked_of_provider(api, "other-1")
    assert "configured-1" in sent and "other-1" not in sent
    assert "asked-2.5" in asked_of_provider(api, "asked-2.5")

    api.controller.credentials().set("model", "operators-1")
    sent = asked_of_provider(api, "asked-3")
    assert "operators-1" in sent and "asked-3" not in sent


def test_a_reload_applies_new_aliases(api, protocol):
    refusal = api.post(protocol.request(), model="claude-x")
    assert refusal.status == 404 and '"main"' in refusal.error()["message"]
    api.controller.reload({"models.0.aliases": ["claude-*"]})
    assert api.ask(model="claude-x").text == "OK"
