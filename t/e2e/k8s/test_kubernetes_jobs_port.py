"""kubernetes.jobs_port, on which Jobs call over TLS, and kubernetes.job_pod_file."""

import fcntl
import functools
import json
import shutil
import socket
from pathlib import Path

import grpc
import pytest

from fakes.certificates import Authority
from harness import outside_tool
from harness.agent import Agent
from harness.key_search import traces
from harness.kubernetes import NAMESPACE, variables
from harness.process import Process


@pytest.fixture
def address(sandbox, cluster):
    """That of the Jobs' port, which the controller now has in its settings."""
    address = sandbox.free_address()
    cluster.controller.env["TIGHTBEAM_POD_IP"] = "127.0.0.1"
    cluster.controller.configure({
        "kubernetes.jobs_port": int(address.split(":")[1]), "kubernetes.controller": None,
    })
    return address


def refusal(call):
    with pytest.raises(grpc.RpcError) as caught:
        call()
    return caught.value


def test_a_job_calls_over_tls_on_a_port_that_serves_no_agent(cluster, address, tmp_path):
    # Nothing listens there, so the turn shows which of its two addresses the Job takes.
    agent = cluster.start({"kubernetes.controller": "http://127.0.0.1:1"})
    assert agent.ask("hi") == "OK"
    given = variables(cluster.wait_created())
    assert given["TIGHTBEAM_JOBS_ADDR"] == f"https://{address}"
    assert "PRIVATE KEY" not in json.dumps(cluster.created())
    assert traces(cluster.controller.log.text, cluster.controller.dir / "log", "PRIVATE KEY") == []

    (tmp_path / "jobs.crt").write_text(given["TIGHTBEAM_JOBS_CA"])
    trusting, plaintext = Agent(address, ca=tmp_path / "jobs.crt"), Agent(address)
    for call in trusting.models, trusting.is_serving:
        assert refusal(call).code() == grpc.StatusCode.UNIMPLEMENTED
    assert "serves only Jobs" in trusting.start("hi").status().details()
    assert refusal(plaintext.models).code() == grpc.StatusCode.UNAVAILABLE
    trusting.close()
    plaintext.close()


def test_an_older_job_is_sent_to_the_same_pod_as_the_agents_port_is_configured(
    cluster, address, authority
):
    cluster.apply_channel("chat")
    cluster.start()
    given = variables(cluster.wait_created())
    assert given["TIGHTBEAM_CONTROLLER_ADDR"] == f"http://{cluster.controller.address}"
    assert "TIGHTBEAM_CONTROLLER_CA" not in given

    cluster.controller.quit()
    cluster.start({"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key})
    assert variables(cluster.wait_created(2))["TIGHTBEAM_CONTROLLER_ADDR"].startswith(
        f"https://tightbeam-controller.{NAMESPACE}.svc:")


def test_the_released_job_serves_with_what_it_is_given(cluster, address, monkeypatch):
    released = Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()
    monkeypatch.setattr("harness.kubernetes.Process", functools.partial(Process, binary=released))
    assert cluster.start().ask("hi") == "OK"
    assert "TIGHTBEAM_JOBS_ADDR" in variables(cluster.wait_created())


def test_a_job_outlasts_a_reload_and_a_worker_but_a_new_master_replaces_it(cluster, address):
    controller = cluster.controller
    assert cluster.start().ask("one") == "OK"
    first = cluster.wait_created()

    controller.reload({})
    mark = controller.log.mark()
    controller.kill_worker("server")
    controller.log.wait("1 adopted Jobs", mark)
    assert controller.agent().ask("two") == "OK"
    assert len(cluster.created()) == 1

    controller.quit()
    assert cluster.start().ask("three") == "OK"
    cluster.wait_deleted(first)
    second = cluster.wait_created(2)
    assert variables(second)["TIGHTBEAM_JOBS_CA"] != variables(first)["TIGHTBEAM_JOBS_CA"]


def test_a_renewed_ca_file_reaches_the_next_job(cluster, authority, tmp_path):
    newer, path = Authority(tmp_path / "newer"), cluster.controller.dir / "ca.crt"
    shutil.copy(authority.ca, path)
    cluster.apply_channel("chat")
    cluster.start({"kubernetes.ca_file": path})
    cluster.wait_created()
    shutil.copy(newer.ca, path)
    given = variables(cluster.wait_created(2))["TIGHTBEAM_CONTROLLER_CA"]
    assert given == newer.ca.read_text().strip()


def test_the_pods_address_may_be_ipv6(cluster, address):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("loopback has no IPv6 address")
    cluster.controller.env["TIGHTBEAM_POD_IP"] = "::1"
    assert cluster.start({"kubernetes.controller": "http://127.0.0.1:1"}).ask("hi") == "OK"
    assert variables(cluster.wait_created())["TIGHTBEAM_JOBS_ADDR"].startswith("https://[::1]:")


def test_the_files_are_watched_from_the_wait_for_the_lock_on(cluster, address):
    controller = cluster.controller
    controller.configure({"grpc.token_file": "token"})
    (controller.dir / "token").write_text("the-first-token")
    (controller.dir / "log").mkdir(exist_ok=True)
    with (controller.dir / "log/.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        controller.launch().log.wait("waiting for the lock")
        (controller.dir / "token").write_text("")
        controller.log.wait("the previous token is still in use")
        (controller.dir / "token").write_text("the-second-token")
    controller.log.wait("the renewed certificates or tokens are in use")
    controller.log.wait("info server: serving: ")
    assert controller.agent(token="the-second-token").ask("hi") == "OK"


@pytest.mark.parametrize("ip, words", [("", "needs the pod's address"), ("pod", "no IP address")])
def test_the_port_needs_the_pods_address(cluster, address, ip, words):
    cluster.controller.env["TIGHTBEAM_POD_IP"] = ip
    assert words in cluster.controller.command("-t").stderr


def test_the_pod_file_adds_to_each_job_and_a_resources_own_field_wins(cluster):
    spec = {
        "priorityClassName": "high", "runtimeClassName": "gvisor",
        "affinity": {"podAntiAffinity": {
            "requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "zone"}],
        }},
        "securityContext": {"runAsNonRoot": True}, "tolerations": [{"operator": "Exists"}],
        "imagePullSecrets": [{"name": "registry"}],
        "topologySpreadConstraints": [
            {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"},
        ],
    }
    added = spec | {
        "labels": {"team": "blue"}, "annotations": {"note": 'é "$(A)"'}, "nodeSelector": {"a": "b"},
    }
    path = cluster.controller.dir / "pod.json"
    path.write_text("\ufeff" + json.dumps(added, indent=2).replace("\n", "\r\n"))
    cluster.apply_channel("chat", nodeSelector={"own": "one"})
    cluster.start({"kubernetes.job_pod_file": path})

    pod = cluster.wait_created()["spec"]["template"]
    assert {key: pod["spec"][key] for key in spec} == spec
    assert pod["spec"]["nodeSelector"] == {"own": "one"}
    labels = pod["metadata"]["labels"]
    assert (labels["team"], labels["tightbeam.dev/type"]) == ("blue", "channel")
    assert pod["metadata"]["annotations"] == added["annotations"]

    path.write_text("{}")
    cluster.controller.reload({})
    assert "affinity" not in cluster.wait_created(2)["spec"]["template"]["spec"]


def test_a_bad_pod_file_is_refused(cluster):
    cluster.controller.configure({"kubernetes.job_pod_file": "pod.json"})
    for text, words in {
        '{"hostNetwork": true}': '"hostNetwork" cannot be set',
        '{"labels": []}': '"labels" has the wrong type',
        '{"labels": {"tightbeam.dev/type": "x"}}': "is the controller's own",
        "labels: {}": "JSON", "[]": "object", " " * 20000: "16383",
    }.items():
        (cluster.controller.dir / "pod.json").write_text(text)
        done = cluster.controller.command("-t")
        assert done.returncode == 1 and "pod.json" in done.stderr and words in done.stderr
