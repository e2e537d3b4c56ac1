"""Each gRPC client of the last release works with this controller, and each of ours with that one.

During an upgrade, pods of both versions run side by side. TB_TEST_RELEASED_BINARY names the binary
of the release; .ci/run builds it.
"""

import functools
import secrets
import signal
from pathlib import Path

import pytest

from fakes.images import png
from fakes.pdfs import PDF
from fakes.script import HttpError, Thinking, ToolCall
from harness import BINARY, outside_tool
from harness.channels import channel, wait_settled
from harness.contract import document, image, options, result, tool, user
from harness.process import Process, run
from harness.real_runtime import bash

LONG = "x" * 5_000_000  # Above gRPC's default limit on a message.


@pytest.fixture(params=["released clients", "released controller"])
def client_binary(request, monkeypatch):
    """Has the sandbox start one side from the released binary."""
    released = Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()
    is_client = request.param == "released clients"
    starter = "harness.sandbox.Process" if is_client else "harness.instance.Process"
    monkeypatch.setattr(starter, functools.partial(Process, binary=released))
    return released if is_client else BINARY


class Rig:
    """A controller with the "external" launcher, and the Job of its model."""

    def __init__(self, sandbox, provider, authority):
        self.sandbox = sandbox
        self.ca = authority and authority.ca
        tls = {"grpc.tls_cert": authority.cert, "grpc.tls_key": authority.key} if authority else {}
        self.trust_flags = ["--ca-file", str(self.ca)] if authority else []
        self.controller = sandbox.external_controller(provider, tls)

    def start(self):
        self.controller.start()
        self.start_job({})
        return self.controller.agent(ca=self.ca)

    def start_job(self, settings):
        self.sandbox.job(self.controller, settings | {"job.ca_file": self.ca})

    def start_with_channel(self, platform):
        entry = channel(platform, secret_dir=None, job_id_file="chat.id")
        self.controller.configure({"channels": [entry]})
        self.controller.credentials("chat").fill(platform.keys)
        (self.controller.dir / "chat.id").write_text(secrets.token_hex(16))
        self.start()
        self.start_job({
            "job.type": "channel", "job.name": "chat",
            "job.secret_dir": "secrets/chat", "job.job_id_file": "chat.id",
        })
        self.controller.wait_online()


@pytest.fixture(params=["plain", "tls"])
def rig(request, client_binary, sandbox, provider, authority):
    return Rig(sandbox, provider, authority if request.param == "tls" else None)


def test_an_llm_job_streams_a_tool_loop_and_reports_errors(rig, provider):
    agent = rig.start()
    reply = provider.hold(Thinking("Use ls."), "Hel")
    turn = agent.start(user("hi", image(png())), tools=[tool()])
    assert turn.next_delta() == "Hel"
    reply.finish("lo", ToolCall("bash", {"command": "ls"}, id="t1"))
    assert turn.text() == turn.streamed == "Hello"

    provider.reply(HttpError(529, "Overloaded"))
    error = agent.start(result("t1", "README")).error()
    assert error.code == 529 and "Overloaded" in error.message
    assert agent.ask() == "OK"
    assert [item[0] for item in provider.last.dialogue] == [
        "user", "image", "thinking", "assistant", "call", "result",
    ]


def test_an_llm_job_carries_large_messages_both_ways(rig, provider):
    agent = rig.start()
    large = png() + bytes(3_000_000)
    provider.reply(*[LONG[:100_000]] * 50)
    assert agent.ask(user("hi", image(large), image(large))) == LONG
    assert provider.last.dialogue[1:] == [("image", "image/png", large)] * 2


def test_an_llm_job_drops_a_cancelled_turn_and_outlives_a_restart(rig, provider):
    agent = rig.start()
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    turn.hang_up()
    reply.wait_hang_up()
    rig.controller.quit()
    assert rig.controller.start().agent(ca=rig.ca).ask() == "OK"


def test_a_channel_job_and_the_runtime_answer_a_person(sandbox, rig, platform, provider):
    rig.start_with_channel(platform)
    sandbox.grpc_runtime(rig.controller, *rig.trust_flags)
    provider.reply(bash("echo $((6 * 7))"))
    provider.reply("It is 42")
    platform.write(platform.dm(), "Look", images=[png()])
    assert platform.wait_posts(platform.dm(), 1) == ["It is 42"]
    wait_settled(rig.controller)
    _, picture, _, output = provider.last.dialogue
    assert picture == ("image", "image/png", png()) and output[2].startswith("42")


def test_a_long_reply_and_a_stop_of_the_runtime_need_nothing_new(sandbox, rig, platform, provider):
    rig.start_with_channel(platform)
    runtime, held = sandbox.grpc_runtime(rig.controller, *rig.trust_flags), provider.hold()
    platform.write(platform.dm(), "Write")
    held.wait_request()
    runtime.signal(signal.SIGTERM)
    assert runtime.wait() == 0
    lines = [letter * 1500 for letter in "abcdef"]
    provider.reply("\n".join(lines))
    sandbox.grpc_runtime(rig.controller, *rig.trust_flags)
    wait_settled(rig.controller)
    assert "\n".join(platform.posts(platform.dm())).split() == lines


def test_chat_gets_an_answer_and_the_reason_for_a_refusal(rig, client_binary, provider):
    rig.start()
    chat = "chat", "--controller", rig.controller.address, *rig.trust_flags
    provider.reply("Hel", "lo ✓")
    done = run(*chat, "hi", binary=client_binary)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Hello ✓\n", "")
    done = run(*chat, "--model", "absent", "hi", binary=client_binary)
    assert done.returncode == 1 and '"absent"' in done.stderr


@pytest.mark.parametrize("client_binary", ["released clients"], indirect=True)
def test_a_released_job_is_never_given_what_it_would_ignore(client_binary, sandbox, provider):
    rig = Rig(sandbox, provider, None)
    rig.controller.configure({"kubernetes.llm_job_image": "example/job:1.0.0"})
    agent = rig.start()
    for turn, cause in [
        (agent.start("hi", options=options(temperature=0)), "options"),
        (agent.start(user(document(PDF))), "PDF"),
    ]:
        error = turn.error()
        assert error.code == 501 and cause in error.message and "example/job:1.0.0" in error.message
    assert provider.requests == []
    assert "too old: earlier PDFs" in agent.start(user(document(b"text"))).complete().notice
    assert "[A PDF was left out" in str(provider.last.dialogue)


@pytest.mark.parametrize("client_binary", ["released clients"], indirect=True)
def test_a_released_job_is_a_fallback_for_what_it_knows(client_binary, sandbox, provider):
    controller = sandbox.external_controller(provider, {
        "models.1.fallbacks": ["main"], "default_model": "down", "turns.start_timeout": 0.5,
    }, models=("main", "down"))
    sandbox.job(controller.start()).log.wait("llm-job: ready")
    agent = controller.agent()
    assert agent.ask("hi") == "OK"
    for turn in agent.start("hi", options=options(top_p=1)), agent.start(user(document(PDF))):
        error = turn.error()
        assert error.code == 503 and '"down" is down' in error.message and "old" in error.message
    assert len(provider.requests) == 1


@pytest.mark.parametrize("client_binary", ["released clients"], indirect=True)
def test_a_released_runtime_is_told_of_a_pdf_that_it_cannot_take(client_binary, sandbox, slack_rig):
    slack = slack_rig.slack
    slack_rig.start()
    sandbox.grpc_runtime(slack_rig.controller)
    heard = slack_rig.heard(slack.dm(), "", subtype="file_share", files=[slack.file(PDF, "a.pdf")])
    assert "this agent cannot take PDFs" in str(heard)


def test_the_released_commands_reach_this_master(sandbox, provider):
    released = Path(outside_tool("TB_TEST_RELEASED_BINARY")).absolute()
    controller = sandbox.controller(provider).start()
    assert controller.agent().ask("hi") == "OK"
    for command in ["status"], ["reset"], ["-s", "reload"], ["-s", "quit"]:
        done = run(*command, "-c", controller.config_path, binary=released)
        assert done.returncode == 0, done.stderr
    assert controller.master.wait() == 0
