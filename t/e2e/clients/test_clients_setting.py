"""The setting `clients`, and the tokens that it names."""

import hashlib
import re

import grpc
import pytest

from harness.clients import ClientsRig
from harness.http_client import HttpClient

CHANNEL = {"name": "chat", "type": "slack", "secret_dir": "secrets/main"}


def sha256(token):
    return hashlib.sha256(token.encode()).hexdigest()


def is_let_in(rig, token):
    """Over gRPC and HTTP alike."""
    status = HttpClient(rig.api.address, rig.api.protocol, token).get("/v1/models").status
    try:
        rig.controller.agent(token=token).models()
    except grpc.RpcError as error:
        assert (error.code(), status) == (grpc.StatusCode.UNAUTHENTICATED, 401)
        return False
    assert status == 200
    return True


@pytest.mark.parametrize("changes, cause, remedy", [
    ({"clients": "ci"}, "clients", "list"),
    ({"clients": ["ci"]}, "must be a group", "put { } around it"),
    ({"clients.0.name": None}, "needs a name", "write one such as"),
    ({"clients.0.name": "CI"}, "small letters", "write one such as"),
    ({"clients.0.name": "../ci"}, "small letters", "write one such as"),
    ({"clients.0.name": "c" * 64}, "name", "63"),
    ({"clients.0.name": "web"}, 'two clients are named "web"', "rename one"),
    ({"clients.0.token_file": "tokens/web"}, "the same token", "give each its own"),
    ({"clients.0.token_file": "absent"}, "absent: No such file", "put the agents' token there"),
    ({"clients.0.token_sha256": "tb-the-token-itself"}, "SHA-256", "client add"),
    ({"clients.0.token_sha256": [sha256(str(n)) for n in range(5)]}, "limit of 4", "remove"),
    ({"clients.0.models": ["absent"]}, "no model has that name", "write a model's name"),
    ({"clients.0.modles": ["main"]}, "modles", "models"),
    ({"channels": [CHANNEL]}, 'go to client "default"', "add it there"),
    ({"channels": [CHANNEL | {"client": "ci", "target_model": "main"}], "clients.0.models": []},
     "may not use", "add it to that client's models"),
])
def test_a_mistake_is_told_with_its_place_cause_and_remedy(sandbox, changes, cause, remedy):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {}}, {})
    rig.controller.configure(changes)
    done = rig.controller.command("-t")
    assert done.returncode == 1 and re.search(r"tightbeam\.conf:\d+: ", done.stderr), done.stderr
    assert cause in done.stderr and remedy in done.stderr, done.stderr
    assert "tb-the" not in done.stderr and rig.tokens["web"] not in done.stderr


def test_a_token_file_as_people_save_it(sandbox):
    forms = {"bare": "{}", "crlf": "{}\r\n", "bom": "\ufeff{}\r\n", "spaces": "\n  {} \t\n\n"}
    rig = ClientsRig(sandbox, {name: {} for name in forms})
    for name, form in forms.items():
        (rig.controller.dir / "tokens" / name).write_bytes(form.format(rig.tokens[name]).encode())
    rig.start()
    assert all(is_let_in(rig, rig.tokens[name]) for name in forms)


def test_a_token_is_rotated_by_reloads_and_the_conversations_stay(sandbox):
    rig = ClientsRig(sandbox, {"ci": {}}).start()
    old, new = rig.tokens["ci"], "tb-the-next-token"
    connected = rig.agent("ci")
    connected.ask("One")
    assert not is_let_in(rig, new)
    rig.reload({"ci": {"token_file": None, "token_sha256": [sha256(old), sha256(new).upper()]}})
    assert is_let_in(rig, old) and is_let_in(rig, new) and not is_let_in(rig, sha256(new))
    rig.reload({"ci": {"token_sha256": sha256(new)}})
    assert not is_let_in(rig, old)
    assert connected.start("Two").status().code() == grpc.StatusCode.UNAUTHENTICATED
    rig.controller.agent(token=new).ask("Two")
    assert rig.history("ci").texts() == ["One", "OK", "Two", "OK"]


def test_the_shared_token_works_only_if_default_is_listed(sandbox):
    rig = ClientsRig(sandbox, {}).start()
    shared = rig.tokens["default"]
    assert not is_let_in(rig, shared)
    rig.reload({"default": {"models": []}})
    assert is_let_in(rig, shared) and rig.agent("default").models() == []
    rig.controller.reload({"clients": None})
    assert len(rig.agent("default").models()) == 1 and not is_let_in(rig, None)


@pytest.mark.parametrize("clients", [{}, {"default": {}}], ids=["empty", "default"])
def test_once_clients_is_set_nobody_calls_without_a_token(sandbox, clients):
    rig = ClientsRig(sandbox, clients, {"grpc.token_file": None}).start()
    assert not any(is_let_in(rig, token) for token in (None, "", "anything"))
