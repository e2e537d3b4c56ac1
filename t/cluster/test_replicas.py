"""Replicas on PostgreSQL. These tests share one installation, which begins on files.

The database runs beside pytest, on loopback. A relay lets the pods of this cluster reach it.
"""

import contextlib
import os
import signal
import subprocess

import pytest

from harness import ROOT, VERSION, steady_load
from harness.agent import Agent
from harness.archives import verify
from harness.history import DatabaseHistory
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.postgres import Database, Server

from . import PATIENCE
from .installation import (
    CONTROLLER, CONTROLLER_PODS, JOBS, model, name_of, of_model, process_in, secret,
)
from .network import NODE
from .site import CHART
from .tool import eventually

MESSAGES = PROTOCOLS["messages"]
REPLICA = "tightbeam.dev/replica"
NEXT_IMAGE = f"docker.io/library/tightbeam-llm-job:{VERSION}"  # Another name for the same image.


class PatientClient(HttpClient):
    """A request may wait for a pod to start."""

    def connect(self):
        connection = super().connect()
        connection.settimeout(PATIENCE)
        return connection


@pytest.fixture(scope="module")
def database():
    with contextlib.closing(Server()) as server:
        with contextlib.closing(Database(server.start())) as empty:
            yield empty


def upgrade(tightbeam, *settings):
    flags = [f"--set={each}" for each in settings]
    tightbeam.namespace.helm("upgrade", "tightbeam", CHART, "--reuse-values", *flags)
    tightbeam.namespace.kubectl("rollout", "status", f"deployment/{CONTROLLER}")


def run_in(tightbeam, pod, *words, stdin=b""):
    """Runs `tightbeam WORDS` there, and returns the bytes of its output."""
    namespace = tightbeam.namespace
    command = namespace.cluster.command(
        "exec", "kubectl", "--namespace", namespace.name, "exec", "-i", pod, "--", "tightbeam",
        *words)
    done = subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def tightbeam(site, database):
    """Two replicas, after one turn on files."""
    installed = site.install_chart(
        "replicas", http={"enabled": True, "allowAnonymous": True}, drainDelay=3,
        status={"enabled": True},
    )
    site.network.expose(f"127.0.0.1:{database.server.port}")
    installed.wait_serving().apply(
        secret("database", {"connection": database.connection_string(host=NODE)}),
        secret("echo", {"provider": "echo"}), model("echo", "echo"),
    )
    assert installed.agent.ask("on files", model="echo", conversation="early") == "on files"
    upgrade(installed, "database.secretName=database", "database.timeout=5", "replicas=2")
    yield installed.wait_serving()
    installed.namespace.helm("uninstall", "tightbeam")
    installed.namespace.kubectl("delete", "tbm", "--all")


def test_the_history_in_the_old_claim_moves_to_the_database(tightbeam):
    example = ROOT / "deploy/examples/old-history.yaml"
    tightbeam.namespace.kubectl("apply", "-f", example)
    tightbeam.namespace.kubectl("wait", "--for=condition=Ready", "pod/old-history")
    archive = run_in(tightbeam, "old-history", "export")
    assert b"1 imported" in run_in(tightbeam, f"deployment/{CONTROLLER}", "import", stdin=archive)
    tightbeam.namespace.kubectl("delete", "--wait=false", "-f", example)
    assert b"on files" in run_in(tightbeam, f"deployment/{CONTROLLER}", "export")


def test_an_upgrade_under_load_refuses_no_turn_and_cuts_none(
    site, tightbeam, database, provider, keys
):
    tightbeam.namespace.apply(secret("llm", keys), model("main", "llm"))
    for pod in (old_pods := tightbeam.names("pods", CONTROLLER_PODS)):
        tightbeam.wait_log("the catalog has 2 models", pod)
    grpc_target = site.network.reach(tightbeam.address)
    http_target = site.network.reach(f"{CONTROLLER}.replicas.svc:8080")

    def draining():
        return set(old_pods) & set(tightbeam.names("pods", CONTROLLER_PODS))

    with contextlib.ExitStack() as stack:
        def connect_grpc():
            agent = Agent(grpc_target, deadline=3 * PATIENCE)
            return stack.enter_context(contextlib.closing(agent))

        def connect_http():
            client = PatientClient(http_target, MESSAGES, None)
            return stack.enter_context(contextlib.closing(client))

        callers = [connect_grpc() for _ in range(3)]
        replies, turns, exchanges = [], [], []
        for number, caller in enumerate(callers):
            replies.append(provider.hold("Hel"))
            turns.append(caller.start("long", model="main", conversation=f"long{number}"))
            assert turns[-1].next_delta() == "Hel"
            replies.append(provider.hold("Hel"))
            exchanges.append(connect_http().stream(MESSAGES.request(f"long {number}")))
            exchanges[-1].read_until("Hel")
        agents = {f"grpc{n}": steady_load.over_grpc(callers[n], "echo") for n in range(3)}
        agents |= {f"http{n}": steady_load.over_http(connect_http(), "echo") for n in range(3)}

        with steady_load.running(agents, pause=0.05) as load:
            eventually(load.progress(), "each agent has turns")
            upgrade(tightbeam, f"images.llmJob={NEXT_IMAGE}")
            assert draining(), "no old pod has waited for its streams"
            eventually(
                lambda: all("moving the clients" in tightbeam.log(pod) for pod in draining()),
                "the old pods move their clients")
            eventually(load.progress(), "each agent goes on")
            for reply in replies:
                reply.finish("lo")
            assert [each.text() for each in turns] == ["Hello"] * 3
            assert [each.answer().text for each in exchanges] == ["Hello"] * 3
            for each in exchanges:
                each.close()
            eventually(lambda: not draining(), "the old pods have gone")
            eventually(load.progress(), "each agent goes on")

    print({name: len(texts) for name, texts in load.answered.items()})
    for name, texts in load.answered.items():
        stored = DatabaseHistory(database, name).records()
        assert sum("stop_reason" in each for each in stored) == len(texts), name
    assert tightbeam.overreach() == []
    eventually(lambda: not tightbeam.names("jobs", of_model("main")), "the old Jobs have gone")
    checked = verify(run_in(tightbeam, f"deployment/{CONTROLLER}", "export"))
    assert checked.status == 0, checked.errors


def test_the_jobs_of_a_replica_that_is_deleted_or_killed_go(tightbeam, database):
    def owners():
        jobs = tightbeam.namespace.items("jobs", JOBS)
        return {each["metadata"]["labels"].get(REPLICA) for each in jobs}

    for pod in (pods := tightbeam.namespace.items("pods", CONTROLLER_PODS)):
        run_in(tightbeam, name_of(pod), "chat", "--model", "echo", "--conversation", "own", "hi")
    before = set(database.live_replicas())
    eventually(lambda: owners() == before, "each of the two replicas has a Job, and no other has")
    assert len(before) == 2

    os.kill(process_in(pods[0], "/usr/bin/tightbeam"), signal.SIGKILL)
    tightbeam.namespace.kubectl("delete", "pod", name_of(pods[1]))
    eventually(lambda: len(owners()) < 2, "the deleted replica's Job has gone")
    eventually(lambda: not tightbeam.names("jobs,pods"), "the killed replica's Job has gone")
