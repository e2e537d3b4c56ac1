"""A service account's token is checked against the cluster's keys."""

import hashlib
import hmac
import random
import time

import grpc
import pytest

from fakes.account_tokens import ALGORITHMS, base64url, claims, part
from fakes.kubernetes import DISCOVERY, KEYS
from fakes.script import HttpError
from harness import BINARY
from harness.channels import SUBSCRIBED
from harness.contract import text_of
from harness.kubernetes import NAMESPACE, variables
from harness.kubernetes_clients import BAD, LATER, ClientsCluster, sha256
from harness.stand_in_channel import connect
from harness.terminal import Terminal
from harness.waiting import becomes_true


@pytest.fixture
def rig(sandbox, cluster):
    cluster.apply_client("coder", serviceAccount="coder")
    return ClientsCluster(sandbox, cluster)


def code_for(agent):
    try:
        agent.models()
    except grpc.RpcError as error:
        return error.code()
    return grpc.StatusCode.OK


def test_each_account_is_its_own_client(rig, cluster):
    cluster.apply_client("far", serviceAccount="team/coder")
    rig.start()
    rig.controller.agent(token=rig.token()).ask("Near")
    rig.controller.agent(token=rig.token(namespace="team", aud="tightbeam")).ask("Far")
    assert rig.controller.history("default", "coder").texts() == ["Near", "OK"]
    assert rig.controller.history("default", "far").texts() == ["Far", "OK"]


def test_every_algorithm_of_kubernetes_works_beside_a_key_that_cannot(rig, cluster):
    keys = [rig.new_key(name, name) for name in ALGORITHMS]
    cluster.api.keys = [{"kid": "x", "kty": "OKP", "alg": "EdDSA"}, *(key.jwk() for key in keys)]
    rig.start().controller.log.wait("warn watch: only 4 of the cluster's 5 keys are used")
    for key in keys:
        token = key.sign(claims(NAMESPACE, "coder"))
        assert rig.refusal(token) is None, key.algorithm
        head, _, signature = token.split(".")
        altered = f"{head}.{part(claims(NAMESPACE, 'coder'))}.{signature}"
        assert "signature" in rig.refusal(altered)[1], key.algorithm


def test_a_token_is_refused_with_its_cause(rig):
    rig.start()
    now, good = int(time.time()), claims(NAMESPACE, "coder")
    with_hmac = f"{part({'alg': 'HS256', 'kid': rig.key.id})}.{part(good)}"
    mac = hmac.digest(rig.key.public, with_hmac.encode(), hashlib.sha256)
    cases = [
        (rig.token("other"), "no usable TightbeamClient"),
        (rig.token(namespace="other"), "no usable TightbeamClient"),
        (rig.token(aud=["https://kubernetes.default.svc"]), "audience"),
        (rig.token(aud="tightbeam2"), "audience"), (rig.token(aud=None), "audience"),
        (rig.token(iss="https://other.test"), "issuer"), (rig.token(iss=None), "issuer"),
        (rig.token(exp=now - 1), "expired"), (rig.token(nbf=now + 600), "not valid yet"),
        (rig.token(exp=None), "expiry"), (rig.token(exp=str(now + 60)), "expiry"),
        (rig.token(exp=1e300), "expiry"),
        (rig.token(sub="system:serviceaccount:agents:other"), "lacks a service account"),
        (rig.token(**{"kubernetes.io": None}), "lacks a service account"),
        (rig.new_key("foreign").sign(good, {"kid": rig.key.id}), "signature"),
        (rig.key.sign(good, {"alg": "RS256"}), "signature"),
        (f"{part({'alg': 'none', 'kid': rig.key.id})}.{part(good)}.", "signature"),
        (f"{with_hmac}.{base64url(mac)}", "signature"),
        (rig.key.sign(good, {"crit": ["exp"]}), "one of the controller's clients"),
        (rig.key.sign(good, {"kid": None}), "one of the controller's clients"),
        (rig.token(padding="x" * 4096), "one of the controller's clients"),
        (f"{NAMESPACE}/coder", "one of the controller's clients"),
    ]
    for token, words in cases:
        code, text = rig.refusal(token)
        assert code == BAD and words in text, (words, text)
        assert token[-20:] not in text + rig.controller.log.text
    assert rig.refusal(rig.token(aud=["other", "tightbeam"], nbf=now + 30)) is None


def test_no_damaged_token_is_let_in(rig):
    token, chance = rig.token(), random.Random(1)
    agent = rig.start().controller.agent(token=token)
    assert code_for(agent) == grpc.StatusCode.OK
    for _ in range(300):
        # The last character has bits that encode nothing.
        at = chance.randrange(len(token) - 1)
        other = chance.choice("A_-.=%".replace(token[at], ""))
        damaged = chance.choice([token[:at], token[:at] + other + token[at + 1:], token[at + 1:]])
        agent.metadata = [("authorization", f"Bearer {damaged}")]
        assert code_for(agent) in (BAD, LATER)


def test_a_new_key_is_fetched_and_the_old_ones_tokens_end(rig, cluster):
    old = rig.start().token()
    assert rig.refusal(old) is None
    rig.key = rig.new_key("second")
    cluster.api.keys, new = [rig.key.jwk()], rig.token()
    with rig.changing():
        assert code_for(rig.controller.agent(token=new)) == LATER
    assert rig.refusal(new) is None

    # The old token now names an unknown key, as fast as it can.
    agent, started = rig.controller.agent(token=old), time.monotonic()
    before = len(cluster.api.requests(KEYS, "get"))
    assert code_for(agent) == LATER and becomes_true(lambda: code_for(agent) != LATER)
    assert "no key of the controller's cluster" in rig.refusal(old)[1]
    fetches = len(cluster.api.requests(KEYS, "get")) - before
    assert 1 <= fetches <= (time.monotonic() - started) / 2 + 1


@pytest.mark.parametrize("document, fault, words", [
    (DISCOVERY, HttpError(403, "no"), "system:service-account-issuer-discovery"),
    (DISCOVERY, HttpError(404, "no"), "--service-account-issuer"),
    (DISCOVERY, HttpError(200, body=b"{}"), "no issuer"),
    (KEYS, HttpError(200, body=b'{"keys": [{"kid": "a", "alg": "RS256"}]}'), "no key"),
], ids=["forbidden", "absent", "no-issuer", "no-key"])
def test_without_the_keys_only_accounts_have_to_wait(rig, cluster, document, fault, words):
    cluster.apply_client("ci", tokenSha256=sha256("token-of-ci"))
    cluster.api.script("get", document, fault)
    gate = cluster.api.gate("get", document)
    rig.start().controller.log.wait(f"warn watch: cannot fetch the keys .*{words}")
    code, text = rig.refusal(rig.token())
    assert code == LATER and "cluster's keys" in text and rig.refusal("token-of-ci") is None
    with rig.changing():
        gate.open()
    assert rig.refusal(rig.token()) is None


def test_work_outlasts_its_token_and_then_the_subscription_ends(rig, cluster, provider):
    cluster.apply_channel("chat", type="slack", client="coder")
    rig.start()
    chat = connect(rig.controller, job_id=variables(cluster.wait_created())["TIGHTBEAM_JOB_ID"])
    token = rig.token(exp=int(time.time()) + 3)
    agent, busy, idle = rig.controller.agent(token=token), *map(rig.subscribe, [token] * 2)
    chat.write("Hello")
    message, reply = next(busy), provider.hold("Hel")
    turn = agent.start(text_of(message), reply_to=message.id)
    turn.next_delta()

    assert idle.code() == LATER and "expired" in idle.details()
    assert "expired" in rig.refusal(token)[1] and busy.is_active()
    reply.finish("lo")
    assert turn.text() == chat.post() == "Hello"
    assert busy.code() == LATER and "expired" in busy.details()


def test_the_runtime_goes_on_with_the_next_token(rig, sandbox, cluster):
    cluster.apply_channel("chat", type="slack", client="coder")
    log, path = rig.start().controller.log, rig.controller.dir / "projected"
    chat = connect(rig.controller, job_id=variables(cluster.wait_created())["TIGHTBEAM_JOB_ID"])
    path.write_text(rig.token(exp=int(time.time()) + 3))
    sandbox.grpc_runtime(rig.controller, "--token-file", str(path))
    mark = log.mark()
    path.write_text(rig.token())
    log.wait(SUBSCRIBED, mark)
    chat.write("Hello")
    assert chat.post() == "OK"

    # So it does when its token is withdrawn.
    path.write_text("the-next-token")
    mark = log.mark()
    cluster.apply_client("coder", tokenSha256=sha256("the-next-token"))
    log.wait(SUBSCRIBED, mark)
    chat.write("Again")
    assert chat.post() == "OK"


def test_chat_sends_the_token_that_its_file_has_now_or_had_last(rig, provider):
    path = rig.start().controller.dir / "projected"
    path.write_text(rig.token("other"))
    flags = "--controller", rig.controller.address, "--token-file", path
    with Terminal(BINARY, "chat", *flags) as terminal:
        terminal.enter("One")
        terminal.expect("no usable TightbeamClient")
        for saved in f"{rig.token()}\r\n", "":
            path.write_text(saved)
            terminal.enter("Two")
            terminal.expect("OK\n")
        assert terminal.leave() == 0
