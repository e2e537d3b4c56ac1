"""A Job's whole life, and its way to the controller, after each way of installing."""

import socket
import ssl

from harness import procfs
from harness.tiny_llm import GREETING

from . import each_install
from .installation import model, name_of, of_model, process_in, secret

SELECTOR = of_model("tiny")


def peers(pid):
    """The far end of each TCP socket in that process's pod."""
    rows = procfs.read(pid, "net/tcp").decode().splitlines()[1:]
    ends = [row.split()[2].split(":") for row in rows]
    return {(socket.inet_ntoa(bytes.fromhex(ip)[::-1]), int(port, 16)) for ip, port in ends}


@each_install
def test_a_job_answers_exits_when_idle_is_cleaned_up_and_is_followed_by_another(tightbeam, tiny):
    pod_events = tightbeam.namespace.watch("pods", SELECTOR)
    tightbeam.apply(secret("tiny", tiny), model("tiny", "tiny", idleTimeout=2))

    turn = tightbeam.agent.start("Hello", model="tiny")
    assert turn.text() == GREETING
    assert turn.streamed == GREETING and len(turn.events) > 2

    tightbeam.wait_no_job(SELECTOR)
    pods = [event["object"] for event in pod_events()]
    (first,) = set(map(name_of, pods))
    assert first.startswith("tightbeam-llm-tiny-")
    assert pods[-1]["status"]["containerStatuses"][0]["state"]["terminated"]["exitCode"] == 0
    assert any(
        pod["status"]["phase"] == "Succeeded" and "deletionTimestamp" not in pod["metadata"]
        for pod in pods
    ), "the pod did not exit by itself"

    assert tightbeam.agent.ask("Hello again", model="tiny") == GREETING
    assert name_of(tightbeam.only("pods", SELECTOR)) != first
    assert tightbeam.history("default").texts() == ["Hello", GREETING, "Hello again", GREETING]
    assert tightbeam.overreach() == []


@each_install
def test_a_job_calls_only_the_tls_port_of_its_controllers_pod(tightbeam):
    tightbeam.apply(secret("tls", {"provider": "echo"}), model("tls", "tls"))
    assert tightbeam.agent.ask("Hello", model="tls", conversation="tls") == "Hello"
    pod = tightbeam.only("pods", of_model("tls"))
    ip = tightbeam.controller_pod()["status"]["podIP"]
    assert peers(process_in(pod, "tightbeam")) == {(ip, 9092)}

    ca = {each["name"]: each["value"] for each in pod["spec"]["containers"][0]["env"]}
    context = ssl.create_default_context(cadata=ca["TIGHTBEAM_JOBS_CA"])
    with context.wrap_socket(tightbeam.connect(ip, 9092), server_hostname=ip) as connection:
        assert connection.version() == "TLSv1.3"
    tightbeam.namespace.kubectl("delete", "tbm", "tls")
