"""`tightbeam client`, and the other ways to stop a client."""

import json
import os
import re
import shutil
import signal
import time

import grpc
import pytest
import yaml

from harness import ROOT
from harness.clients import ClientsRig
from harness.contract import pb
from harness.process import run
from harness.waiting import becomes_true


@pytest.fixture
def rig(sandbox):
    return ClientsRig(sandbox, {"ci": {}, "web": {}}).start()


def command(rig, *words):
    done = rig.controller.command("client", *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


def is_paused(rig, client="ci"):
    call = rig.agent(client).start("Hi", conversation="probe")
    try:
        return not call.text()
    except grpc.RpcError as error:
        assert error.code() == grpc.StatusCode.PERMISSION_DENIED and "paused" in error.details()
        return True


def test_add_prints_a_token_that_works_with_its_setting(rig):
    printed = run("client", "add", "123").stdout
    [token] = re.findall(r"tb-\w+", printed)
    [digest] = re.findall(r'{ name = "123"; token_sha256 = "(\w+)"; }', printed)
    resource = yaml.safe_load(printed[printed.index("apiVersion"):])
    assert resource["metadata"] == {"name": "123"} and resource["spec"] == {"tokenSha256": [digest]}
    rig.reload({"123": {"token_file": None, "token_sha256": digest}})
    assert rig.controller.agent(token=token).ask("Hi") == "OK"
    assert token not in run("client", "add", "123").stdout


@pytest.mark.parametrize("words, status, text", [
    (["pause", "nobody"], 1, "no client has that name"), (["add", "Big"], 2, "a-z"),
    (["pause"], 2, "usage"), (["stop", "ci"], 2, "usage")])
def test_mistakes_are_explained(rig, words, status, text):
    done = rig.controller.command("client", *words)
    assert done.returncode == status and text in done.stderr and not done.stdout


@pytest.mark.parametrize("way", ["command", "setting", "removal"])
def test_all_that_a_client_has_open_ends(rig, protocol, way):
    running, reply = rig.held_turn("ci", "busy")
    queued = rig.agent("ci").start("Next", conversation="busy")
    assert becomes_true(lambda: rig.figures("ci")["turns"]["open"] == 2)
    streamed, silent = rig.provider.hold("So", when="a"), rig.provider.hold(when="b")
    stream = rig.http("ci").stream(protocol.request("a"))
    stream.read_until("content_block_delta")
    whole = rig.http("ci").send(protocol.request("b"))
    silent.wait_request()
    upload, (raw, call) = rig.stalled_upload("ci"), rig.stalled_turn("ci")
    agent = rig.agent("ci")
    subscription = agent.method("Subscribe")(pb.SubscribeRequest(), metadata=agent.metadata)
    subscription.initial_metadata()
    others_turn, others_reply = rig.held_turn("web", "busy")

    if way == "command":
        assert command(rig, "pause", "ci") == 'client "ci" is paused\n'
    else:
        rig.reload({"ci": {"paused": True} if way == "setting" else None})
    began = time.monotonic()
    for each in reply, streamed, silent:
        each.wait_hang_up()
    assert time.monotonic() - began < 1

    word, http, code = ("removed", 401, "UNAUTHENTICATED") if way == "removal" else (
        "paused", 403, "PERMISSION_DENIED")
    assert running.error().code == 403 and word in running.events[-1].error.message
    assert word in queued.status().details()
    assert word in stream.finish().error()["message"] and whole.finish().status == 403
    assert upload.finish().status == http and raw.status(call)[0] == code
    assert subscription.code().name == code
    assert agent.start("Hi").status().code().name == code
    assert rig.http("ci").post(protocol.request("Hi")).status == http
    assert len(rig.history("ci", "busy").events("cancelled")) == 1
    others_reply.finish()
    assert others_turn.text() == "So" and len(rig.provider.requests) == 4


def test_a_pause_lasts_until_resume(rig):
    command(rig, "pause", "ci")
    rig.controller.crash()
    rig.start()
    assert is_paused(rig) and not is_paused(rig, "web") and rig.figures("ci")["paused"] == 1
    for role in "log", "server":
        rig.controller.kill_worker(role)
        assert is_paused(rig)
    rig.reload({"ci": None})
    rig.reload({"ci": {}})
    assert is_paused(rig)
    assert "no longer paused" in command(rig, "resume", "ci") and not is_paused(rig)
    rig.controller.crash()
    assert not is_paused(rig.start())


def test_resume_does_not_override_the_setting(rig):
    rig.reload({"ci": {"paused": True}})
    done = rig.controller.command("client", "resume", "ci")
    assert done.returncode == 1 and "by its setting" in done.stderr and is_paused(rig)


def test_no_turn_slips_in_before_the_pauses_are_read(rig):
    command(rig, "pause", "ci")
    log_worker = rig.controller.worker_pid("log")
    os.kill(log_worker, signal.SIGSTOP)
    rig.controller.kill_worker("server")
    turn = rig.agent("ci").start("Hi")
    assert becomes_true(lambda: rig.figures("ci")["turns"]["open"] == 1)
    os.kill(log_worker, signal.SIGCONT)
    assert "paused" in turn.status().details() and not rig.provider.requests


@pytest.mark.files_only
def test_a_pause_that_cannot_be_stored_holds_and_says_so(rig):
    (rig.controller.dir / "log/paused.json").mkdir()
    done = rig.controller.command("client", "pause", "ci")
    assert done.returncode == 1 and "only until a restart" in done.stderr and is_paused(rig)
    rig.controller.log.expect("cannot write .*paused.json")


@pytest.mark.files_only
def test_the_stored_sample_is_read_and_written(rig):
    sample, path = ROOT / "t/samples/v1/paused.json", rig.controller.dir / "log/paused.json"
    rig.controller.quit()
    shutil.copy(sample, path)
    assert is_paused(rig.start())
    command(rig, "pause", "ci")
    assert path.read_bytes() == sample.read_bytes()
    command(rig, "resume", "gone")
    assert json.loads(path.read_text())["clients"] == ["ci"]


@pytest.mark.parametrize("text", [
    "", '{"version":1,"clients":["c', '{"version":2,"clients":[]}', '{"version":1,"clients":[1]}'])
@pytest.mark.files_only
def test_a_damaged_list_of_pauses_stops_the_start(rig, text):
    rig.controller.quit()
    (rig.controller.dir / "log/paused.json").write_text(text)
    rig.controller.launch().log.expect("paused.json: .*remove it to resume every client")
    rig.controller.log.expect("cannot start")
    assert rig.controller.master.wait() == 1


def test_a_withdrawn_token_opens_nothing_more(rig, protocol):
    agent, http = rig.agent("ci"), rig.http("ci")
    connection = http.connect()
    agent.ask("Hi")
    http.ask("Hi", connection=connection)
    running, reply = rig.held_turn("ci", "busy")
    upload, (raw, call) = rig.stalled_upload("ci"), rig.stalled_turn("ci")
    (rig.controller.dir / "tokens/ci").write_text("another-token")
    rig.reload({})
    assert upload.finish().status == 401 and raw.status(call)[0] == "UNAUTHENTICATED"
    assert agent.start("Hi").status().code() == grpc.StatusCode.UNAUTHENTICATED
    assert http.post(protocol.request("Hi"), connection=connection).status == 401
    reply.finish()
    assert running.text() == "So"
