"""Pods call with their projected tokens, as in deploy/examples/agent.yaml."""

import base64
import copy
import json
import time

import grpc
import pytest
import yaml

from fakes.account_tokens import SigningKey

from .installation import name_of
from .site import DEPLOY
from .tool import eventually

EXAMPLES = DEPLOY / "examples"
ACCOUNT, POD = yaml.safe_load_all((EXAMPLES / "agent.yaml").read_text())


def new_token(tightbeam):
    command = "create", "token", name_of(ACCOUNT), "--audience=tightbeam"
    return tightbeam.namespace.kubectl(*command).stdout.strip()


@pytest.fixture(scope="module")
def tightbeam(site):
    tightbeam = site.install_chart("clients", clients={"enabled": True})
    tightbeam.namespace.apply(ACCOUNT)
    for name in "echo.yaml", "client.yaml":
        tightbeam.namespace.kubectl("apply", "-f", EXAMPLES / name)
    tightbeam.use_token(new_token(tightbeam))
    tightbeam.wait_serving()
    eventually(lambda: not tightbeam.refusal() and tightbeam.catalog(), "the client has a model")
    return tightbeam


def variant(name, account=name_of(ACCOUNT), **token):
    pod = copy.deepcopy(POD)
    pod["metadata"]["name"], pod["spec"]["serviceAccountName"] = name, account
    pod["spec"]["volumes"][0]["projected"]["sources"][0]["serviceAccountToken"] |= token
    return pod


def outcome(tightbeam, pod):
    """Waits for the pod's end, and returns its phase and its output."""
    def phase():
        return {tightbeam.namespace.get("pod", pod)["status"]["phase"]} & {"Succeeded", "Failed"}

    return eventually(phase, f"pod {pod} has ended").pop(), tightbeam.log(pod)


def test_a_pod_calls_with_its_token_but_not_with_another_account_or_audience(tightbeam):
    tightbeam.namespace.apply(
        POD, variant("account", account="default"), variant("audience", audience="other"))

    assert outcome(tightbeam, "coder") == ("Succeeded", "hello\n")
    (volume,) = tightbeam.namespace.get("pod", "coder")["spec"]["volumes"]
    assert [list(each) for each in volume["projected"]["sources"]] == [["serviceAccountToken"]]
    for pod, words in ("account", "no usable TightbeamClient"), ("audience", "another audience"):
        phase, output = outcome(tightbeam, pod)
        assert phase == "Failed" and "UNAUTHENTICATED" in output and words in output, output
    assert tightbeam.history("hello", "coder").texts() == ["hello", "hello"]
    assert tightbeam.overreach() == []


def test_an_expired_token_is_refused(tightbeam):
    """The API server gives none that lasts under ten minutes, so this signs one anew."""
    payload = json.loads(base64.urlsafe_b64decode(new_token(tightbeam).split(".")[1] + "=="))
    key, now = SigningKey(tightbeam.namespace.cluster.token_key()), int(time.time())
    assert tightbeam.namespace.cluster.raw("/openid/v1/jwks") == [{"keys": [key.jwk()]}]
    earlier = payload | {"iat": now - 600, "nbf": now - 600}

    tightbeam.use_token(key.sign(earlier | {"exp": now + 600}))
    assert tightbeam.refusal() is None
    tightbeam.use_token(key.sign(earlier | {"exp": now - 1}))
    code, text = tightbeam.refusal()
    assert code == grpc.StatusCode.UNAUTHENTICATED and "expired" in text
