"""Jobs that are evicted, hang, cannot start or lose their owner, and what `kubectl get` shows.

These tests share one installation, in a namespace with a quota on memory. The last one removes it.
"""

import contextlib
import hashlib
import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fakes.discord import FakeDiscord

from . import ABSENT_IMAGE
from .installation import (
    CONTROLLER_PODS, JOBS, channel, client, model, name_of, of_model, process_in, secret,
)
from .network import NODE
from .tool import eventually

IS_LONG = bool(os.environ.get("TB_TEST_REAL_TIMEOUTS"))
CLAIM_TIMEOUT, WATCH_TIMEOUT = (5, 30) if IS_LONG else (1.5, 4)
TOKEN = "the-token-of-default"
ORIGINALS_IMAGE = "registry.test/original/tightbeam-llm-job:latest"
ECHO = secret("echo", {"provider": "echo"})


@pytest.fixture(scope="module")
def tightbeam(site):
    installed = site.install_chart(
        "pods", startTimeout=10, claimTimeout=CLAIM_TIMEOUT, watchTimeout=WATCH_TIMEOUT,
        allowedImages=[ABSENT_IMAGE], status={"enabled": True}, clients={"enabled": True},
    )
    installed.namespace.apply(
        client("default", tokenSha256=hashlib.sha256(TOKEN.encode()).hexdigest()))
    installed.use_token(TOKEN)
    eventually(lambda: not installed.refusal(), "the client is let in")
    installed.namespace.apply({
        "apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "memory"},
        "spec": {"hard": {"limits.memory": "16Gi"}},
    })
    eventually(lambda: installed.namespace.get("quota", "memory")["status"], "the quota holds")
    return installed.wait_serving()


@pytest.fixture(scope="module", autouse=True)
def error_without_image(tightbeam):
    """It takes the whole start timeout, so it waits while other tests run."""
    tightbeam.apply(ECHO, model("no-image", "echo", image=ABSENT_IMAGE))
    with ThreadPoolExecutor() as pool:
        yield pool.submit(start(tightbeam, "no-image").error)


@pytest.fixture
def chat(site, tightbeam, authority):
    """A platform, whose bot's keys are in the Secret "bot"."""
    with contextlib.closing(FakeDiscord(authority.server_context())) as fake:
        fake.identify_gap = 0
        fake.gateway_url = fake.gateway_url.replace("127.0.0.1", NODE)
        keys = fake.keys | {"base-url": site.network.expose(fake.keys["base-url"])}
        tightbeam.apply(secret("bot", keys))
        yield fake


def start(tightbeam, name, conversation=None):
    return tightbeam.agent.start("hi", model=name, conversation=conversation or name)


def evict(tightbeam, pod):
    """As `kubectl drain` does."""
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name_of(pod)}}
    uri = f"/api/v1/namespaces/{tightbeam.namespace.name}/pods/{name_of(pod)}/eviction"
    tightbeam.namespace.kubectl("create", "--raw", uri, "-f", "-", stdin=json.dumps(eviction))


def wait_condition(tightbeam, kind, name, reason):
    def condition():
        resource = tightbeam.namespace.get(kind, name)
        for each in resource.get("status", {}).get("conditions", []):
            is_current = each["observedGeneration"] == resource["metadata"]["generation"]
            if is_current and (each["type"], each["reason"]) == ("Ready", reason):
                return each

    return eventually(condition, f"{kind} {name} shows {reason}")


def test_an_evicted_job_is_replaced_at_once_and_finishes_its_turn(tightbeam, provider, keys):
    tightbeam.apply(secret("evicted", keys), model("evicted", "evicted"))
    reply = provider.hold("Hel")
    turn = start(tightbeam, "evicted")
    assert turn.next_delta() == "Hel"
    pod = tightbeam.only("pods", of_model("evicted"))

    evict(tightbeam, pod)
    tightbeam.wait_log("the pod of Job tightbeam-llm-evicted-.* was evicted")
    assert start(tightbeam, "evicted", "meanwhile").text() == "OK"
    assert len(tightbeam.names("pods", of_model("evicted"))) == 2
    leaving = tightbeam.namespace.get("pod", name_of(pod))["metadata"]
    assert leaving["deletionGracePeriodSeconds"] == 3600
    if IS_LONG:
        time.sleep(35)  # Past Kubernetes' default grace period.
    reply.finish("lo")
    assert turn.text() == "Hello"
    eventually(lambda: len(tightbeam.names("pods", of_model("evicted"))) == 1, "the old pod goes")


@contextlib.contextmanager
def stopped_in_a_turn(tightbeam, provider, name):
    provider.hold("Hel")
    turn = start(tightbeam, name)
    assert turn.next_delta() == "Hel"
    pid = process_in(tightbeam.only("pods", of_model(name)), "tightbeam")
    os.kill(pid, signal.SIGSTOP)
    try:
        yield turn
    finally:
        os.kill(pid, signal.SIGKILL)


def test_a_stopped_job_is_replaced_and_its_open_turn_fails(tightbeam, provider, keys):
    """A new turn finds one of the two Jobs out, and only a ping the other."""
    tightbeam.apply(secret("stopped", keys), model("asked", "stopped"), model("pinged", "stopped"))
    with stopped_in_a_turn(tightbeam, provider, "pinged") as of_pinged:
        began = time.monotonic()
        with stopped_in_a_turn(tightbeam, provider, "asked") as of_asked:
            assert start(tightbeam, "asked", "next").text() == "OK"
            tightbeam.wait_log('the Job of model "asked" did not begin a turn .* is replaced')
            assert "has stopped responding" in of_asked.error().message
        assert "broke off before the answer ended" in of_pinged.error().message
        assert time.monotonic() - began < 6 * CLAIM_TIMEOUT + 20
        assert start(tightbeam, "pinged", "later").text() == "OK"
        tightbeam.wait_log('the Job of model "pinged" did not ask for .* is replaced')


@pytest.mark.skipif(not IS_LONG, reason="it takes a minute; set TB_TEST_REAL_TIMEOUTS")
def test_the_pod_of_a_stopped_job_does_not_stay_for_its_grace_period(tightbeam):
    tightbeam.apply(model("frozen", "echo"))
    assert start(tightbeam, "frozen").text() == "hi"
    os.kill(process_in(tightbeam.only("pods", of_model("frozen")), "tightbeam"), signal.SIGSTOP)
    tightbeam.namespace.kubectl("delete", "tbm", "frozen")
    tightbeam.wait_no_job(of_model("frozen"))


def test_a_job_starts_under_a_quota_on_memory_limits(tightbeam):
    tightbeam.apply(
        model("limited", "echo"), model("large", "echo", resources={"requests": {"memory": "1G"}}))
    turns = {name: start(tightbeam, name) for name in ("limited", "large")}
    for name, limit, half in ("limited", "512Mi", 256), ("large", "1G", 476):
        assert turns[name].text() == "hi"
        pod = tightbeam.only("pods", of_model(name))
        assert pod["spec"]["containers"][0]["resources"]["limits"] == {"memory": limit}
        tightbeam.wait_log(f"its turns may take {half} MiB", name_of(pod))


def test_the_originals_image_is_refused_with_the_value_that_allows_it(tightbeam):
    tightbeam.apply(model(
        "claude-sonnet", "echo", provider="anthropic", model="claude-sonnet-4-20250514",
        image=ORIGINALS_IMAGE, maxTokens=8192,
    ))
    message = start(tightbeam, "claude-sonnet").error().message
    assert f"the image {ORIGINALS_IMAGE} is not allowed" in message
    assert "add it to the chart's value allowedImages" in message
    condition = wait_condition(tightbeam, "tbm", "claude-sonnet", "JobRefused")
    assert "allowedImages" in condition["message"]


def test_kubectl_get_shows_what_is_wrong_and_that_it_is_mended(
    tightbeam, provider, keys, error_without_image
):
    tightbeam.apply(
        secret("wrong-key", keys | {"api-key": "sk-wrong"}), model("wrong-key", "wrong-key"),
        model("no-secret", "late"), model("unused", "absent"),
        model("invalid", "echo", extra={"messages": []}),
        channel("no-bot", "absent", type="slack"),
        client("one", tokenSha256="0" * 64), client("two", tokenSha256="0" * 64),
    )
    turns = [start(tightbeam, "wrong-key"), start(tightbeam, "no-secret")]
    assert [turn.error().code for turn in turns] == [401, 500]
    assert error_without_image.result().code == 503
    assert provider.refusals.pop().status == 401
    for kind, name, status, reason in [
        ("tbm", "wrong-key", "False", "KeyRefused"),
        ("tbm", "no-secret", "False", "SecretUnusable"),
        ("tbm", "no-image", "False", "JobNotStarted"),
        ("tbm", "unused", "Unknown", "NotUsedYet"),
        ("tbm", "invalid", "False", "Invalid"),
        ("tbc", "no-bot", "False", "SecretUnusable"),
        ("tbcl", "default", "True", "Accepted"),
        ("tbcl", "one", "False", "Conflict"),
    ]:
        wait_condition(tightbeam, kind, name, reason)
        head, row = tightbeam.namespace.kubectl("get", kind, name).stdout.splitlines()
        assert (head.split()[-3:-1], row.split()[-3:-1]) == (["READY", "REASON"], [status, reason])

    tightbeam.apply(secret("late", keys))
    assert start(tightbeam, "no-secret", "mended").text() == "OK"
    tightbeam.namespace.kubectl("wait", "--for=condition=Ready", "tbm/no-secret")
    writes = [
        event for event in tightbeam.audit()
        if event["verb"] == "patch" and event["objectRef"]["name"] == "unused"
    ]
    assert len(writes) == 1


def test_an_evicted_channel_job_is_replaced_and_its_reply_is_posted_once(
    tightbeam, chat, provider, keys
):
    tightbeam.apply(
        secret("chatty", keys), model("chatty", "chatty"),
        channel("evicted", "bot", type="discord", targetModel="chatty"),
    )
    wait_condition(tightbeam, "tbc", "evicted", "Online")
    reply = provider.hold("Hel")
    chat.write(chat.dm(), "hi")
    eventually(lambda: provider.requests, "the turn has begun")
    evict(tightbeam, tightbeam.only("pods", "tightbeam.dev/channel=evicted"))
    reply.finish("lo")
    eventually(lambda: tightbeam.log().count('"evicted" is online') == 2, "a new Job is online")
    chat.write(chat.dm(), "again")
    eventually(lambda: len(chat.posts(chat.dm())) > 1, "both are answered")
    assert chat.posts(chat.dm()) == ["Hello", "OK"]
    tightbeam.namespace.kubectl("delete", "tbc", "evicted")


def ports_to_the_api_server(pid):
    """The local port of each connection in that process's network to a port 443."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]]
    return [int(row[1].partition(":")[2], 16) for row in rows if row[2].endswith(":01BB")]


def test_a_change_is_seen_though_the_watchs_packets_are_dropped(site, tightbeam):
    """The connections stay dead for good, as when a load balancer has forgotten them."""
    address = tightbeam.controller_pod()["status"]["podIP"]
    ports = ports_to_the_api_server(tightbeam.worker("watch"))
    assert len(ports) >= 4
    for port in ports:
        site.cluster.exec(
            "iptables", "-I", "OUTPUT", "-d", address, "-p", "tcp", f"--dport={port}", "-j", "DROP")
    began = time.monotonic()
    tightbeam.apply(model("unseen", "echo"))
    assert time.monotonic() - began < WATCH_TIMEOUT + 30
    tightbeam.wait_log("warn watch: cannot watch tightbeammodels")
    tightbeam.wait_log("warn launcher: cannot watch jobs")


def test_jobs_go_with_their_resources_after_an_uninstall(tightbeam):
    tightbeam.apply(model("again", "echo"), channel("gone", "absent", type="slack"))
    assert start(tightbeam, "again").text() == "hi"
    tightbeam.namespace.helm("uninstall", "tightbeam")
    eventually(lambda: not tightbeam.names("pods", CONTROLLER_PODS), "the controller is gone")
    assert tightbeam.names("pods", of_model("again"))
    assert tightbeam.names("pods", "tightbeam.dev/channel=gone")

    tightbeam.namespace.kubectl("delete", "tbm,tbc,tbcl", "--all", "--wait=false")
    tightbeam.namespace.apply(model("again", "echo"))
    tightbeam.wait_no_job(JOBS)
