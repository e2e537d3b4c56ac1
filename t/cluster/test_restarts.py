"""The controller's pod is deleted while an answer streams, or gets a second beside it."""

import os
import time

import grpc
import pytest

from .installation import CONTROLLER, CONTROLLER_PODS, JOBS, model, name_of, secret
from .tool import eventually


@pytest.fixture(scope="module")
def tightbeam(site):
    return site.install_chart("restarts", logLevel="debug").wait_serving()


class Conversation:
    """Has had one turn, and is in the middle of the second."""

    def __init__(self, tightbeam, provider, keys, name):
        self.tightbeam = tightbeam
        self.fields = {"model": name, "conversation": name}
        tightbeam.apply(secret(name, keys), model(name, name))
        assert tightbeam.agent.ask("one", **self.fields) == "OK"
        self.job_pod = name_of(tightbeam.only("pods", JOBS))
        self.history = tightbeam.history(name)
        self.reply = provider.hold("Hel")
        self.turn = tightbeam.agent.start("two", **self.fields)
        assert self.turn.next_delta() == "Hel"

    def delete_controller(self, *options):
        self.old_pod = name_of(self.tightbeam.controller_pod())
        self.tightbeam.namespace.kubectl("delete", "pod", self.old_pod, "--wait=false", *options)

    def go_on(self):
        """Has a third turn with the next controller, which must replace the Job that is there."""
        self.tightbeam.wait_serving()
        assert name_of(self.tightbeam.controller_pod()) != self.old_pod
        start = time.monotonic()
        assert self.tightbeam.agent.ask("three", **self.fields) == "OK"
        assert time.monotonic() - start < 12, "the turn waited for the old Job"
        eventually(lambda: self.job_pod not in self.tightbeam.names("pods"), "the old Job has gone")
        assert self.history.chain_breaks() == []

    def end(self):
        self.tightbeam.namespace.kubectl("delete", "tbm", "--all")
        self.tightbeam.wait_no_job(JOBS)
        assert self.tightbeam.overreach() == []


def waiting_pod(tightbeam, other):
    """The name of the controller's second pod, once that is alive and waits for the history."""
    (name,) = eventually(
        lambda: set(tightbeam.names("pods", CONTROLLER_PODS)) - {other}, "there is a second pod")
    tightbeam.wait_log("waiting", name)
    ip = tightbeam.namespace.get("pod", name)["status"]["podIP"]

    def probe(path):
        with tightbeam.connect(ip, 9091) as connection:
            connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            return connection.recv(12)[9:]

    eventually(lambda: probe("/healthz") == b"200", "it is alive")
    assert probe("/readyz") == b"503"
    return name


def assert_never_restarted(tightbeam, pod, is_ready):
    (status,) = tightbeam.namespace.get("pod", pod)["status"]["containerStatuses"]
    assert (status["restartCount"], status["ready"]) == (0, is_ready)


def test_a_second_replica_gets_no_call_and_touches_no_job(tightbeam, keys):
    tightbeam.apply(secret("scaled", keys), model("scaled", "scaled"))
    assert tightbeam.agent.ask("one") == "OK"
    first, jobs = name_of(tightbeam.controller_pod()), tightbeam.names("jobs")
    scale = "scale", f"deployment/{CONTROLLER}", "--replicas"
    tightbeam.namespace.kubectl(*scale, "2")
    second = waiting_pod(tightbeam, first)

    for number in range(20):
        tightbeam.use_token(None)  # A new connection, for which the Service picks a pod anew.
        assert tightbeam.agent.ask(f"call {number}") == "OK"
    assert tightbeam.names("jobs") == jobs
    assert_never_restarted(tightbeam, second, is_ready=False)

    tightbeam.namespace.kubectl(*scale, "1")
    tightbeam.namespace.kubectl("delete", "tbm", "scaled")
    eventually(lambda: tightbeam.names("pods", CONTROLLER_PODS) == [first], "the first is left")
    tightbeam.wait_no_job(JOBS)


def test_a_deleted_pod_finishes_its_turns_while_the_next_waits(tightbeam, provider, keys):
    talk = Conversation(tightbeam, provider, keys, "graceful")
    tightbeam.apply(model("late", "graceful"))
    queued = tightbeam.agent.start("late", model="late", conversation="graceful")
    eventually(lambda: tightbeam.log().count('"graceful": queued a turn') == 3, "it is queued")
    talk.delete_controller()
    tightbeam.wait_log("info server: draining", talk.old_pod)
    successor = waiting_pod(tightbeam, talk.old_pod)
    time.sleep(float(os.environ.get("TB_TEST_DRAIN_SECONDS", 0)))
    assert_never_restarted(tightbeam, successor, is_ready=False)

    talk.reply.finish("lo")
    assert talk.turn.text() == "Hello"
    assert queued.text() == "OK"  # From a Job that first called during the drain.
    eventually(lambda: tightbeam.names("pods", CONTROLLER_PODS) == [successor], "it is alone")
    talk.go_on()
    assert_never_restarted(tightbeam, successor, is_ready=True)
    assert talk.history.texts() == ["one", "OK", "two", "Hello", "late", "OK", "three", "OK"]
    assert [text for _, text in provider.last.dialogue] == talk.history.texts()[:-1]
    talk.end()


def test_a_pod_deleted_by_force_loses_only_the_unfinished_answer(tightbeam, provider, keys):
    talk = Conversation(tightbeam, provider, keys, "forced")
    talk.delete_controller("--force", "--grace-period=0")
    assert talk.turn.status().code() == grpc.StatusCode.UNAVAILABLE
    talk.reply.wait_hang_up()

    talk.go_on()
    assert talk.history.texts() == ["one", "OK", "two", "three", "OK"]
    assert [text for _, text in provider.last.dialogue] == talk.history.texts()[:-1]
    talk.end()
