"""The controller's pod is deleted while an answer streams."""

import time

import grpc
import pytest

from .installation import JOBS, model, name_of, secret


@pytest.fixture(scope="module")
def tightbeam(site):
    return site.install_chart("restarts").wait_serving()


class Conversation:
    """Has had one turn, and is in the middle of the second."""

    def __init__(self, tightbeam, provider, keys, name):
        self.tightbeam = tightbeam
        self.fields = {"model": name, "conversation": name}
        tightbeam.apply(secret(name, keys), model(name, name))
        assert tightbeam.agent.ask("one", **self.fields) == "OK"
        self.job_pod = name_of(tightbeam.only("pods", JOBS))
        self.job_events = tightbeam.namespace.watch("jobs", JOBS)
        self.history = tightbeam.history(name)
        self.reply = provider.hold("Hel")
        self.turn = tightbeam.agent.start("two", **self.fields)
        assert self.turn.next_delta() == "Hel"

    def delete_controller(self, *options):
        self.old_pod = name_of(self.tightbeam.controller_pod())
        self.tightbeam.namespace.kubectl("delete", "pod", self.old_pod, "--wait=false", *options)

    def go_on(self):
        """Has a third turn with the next controller, which must use the Job that is there."""
        self.tightbeam.wait_serving()
        assert name_of(self.tightbeam.controller_pod()) != self.old_pod
        start = time.monotonic()
        assert self.tightbeam.agent.ask("three", **self.fields) == "OK"
        assert time.monotonic() - start < 12, "the Job waited long on the old pod's address"
        assert "1 adopted Jobs" in self.tightbeam.log()
        assert name_of(self.tightbeam.only("pods", JOBS)) == self.job_pod
        assert self.history.chain_breaks() == []

    def end(self):
        self.tightbeam.namespace.kubectl("delete", "tbm", self.fields["model"])
        self.tightbeam.wait_no_job(JOBS)
        changes = [event["type"] for event in self.job_events() if event["type"] != "MODIFIED"]
        assert changes == ["DELETED"]
        assert self.tightbeam.overreach() == []


def test_a_deleted_pod_finishes_the_turn_and_the_next_adopts_its_job(tightbeam, provider, keys):
    talk = Conversation(tightbeam, provider, keys, "graceful")
    talk.delete_controller()
    tightbeam.wait_log("info server: draining", talk.old_pod)
    talk.reply.finish("lo")
    assert talk.turn.text() == "Hello"

    talk.go_on()
    assert talk.history.texts() == ["one", "OK", "two", "Hello", "three", "OK"]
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
