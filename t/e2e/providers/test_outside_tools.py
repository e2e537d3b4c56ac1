"""Against programs that others wrote: llama.cpp's server, and grpcurl."""

import json
import subprocess

import pytest

from fakes import DEADLINE
from fakes.images import png
from harness import outside_tool, tiny_llm
from harness.contract import SERVICE, image, pb, result, tool
from harness.process import run
from harness.tiny_llm import GREETING, KEY


@pytest.fixture(scope="module")
def server():
    with tiny_llm.serving(context_tokens=16384) as address:
        yield address


@pytest.fixture(params=tiny_llm.BASE_PATHS)
def tiny(request, sandbox, server):
    controller = sandbox.controller()
    tiny_llm.point_at(controller.credentials(), server, request.param)
    return controller.start()


def test_chat_prints_a_real_servers_answer(tiny):
    done = run("chat", "--controller", tiny.address, "Hello")
    assert (done.returncode, done.stdout) == (0, GREETING + "\n")


def test_a_tool_loop_with_a_real_server(tiny):
    agent = tiny.agent()
    complete = agent.start("List the files", system="Be brief", tools=[tool()]).complete()
    (call,) = complete.tool_calls
    assert complete.stop_reason == pb.TOOL_USE
    assert (call.name, json.loads(call.input_json)) == ("bash", {"command": "tiny"})

    turn = agent.start(result(call.id, "README"))
    assert turn.text() == turn.streamed == GREETING
    usage = turn.complete().usage
    assert usage.input_tokens > complete.usage.input_tokens > 0 and usage.output_tokens > 0


@pytest.mark.parametrize("tiny", ["responses"], indirect=True)
def test_a_real_server_that_takes_no_image_from_a_tool_answers_in_the_end(tiny):
    agent = tiny.agent()
    (call,) = agent.start("List the files", tools=[tool()]).complete().tool_calls
    assert "should be 'Input text'" in agent.start(result(call.id, image(png()))).error().message
    assert "image input is not supported" in agent.start().error().message
    assert agent.ask() == GREETING


def test_a_real_servers_errors(tiny):
    agent = tiny.agent()
    agent.ask("x" * 4_000, conversation="long")
    assert agent.start("y" * 14_000, conversation="long").error().kind == pb.TurnError.TOO_LONG
    tiny.credentials().set("api-key", "sk-wrong")
    assert agent.start("hi").error().code == 401
    tiny.credentials().set("api-key", KEY)
    assert agent.ask() == GREETING


def test_grpcurl_lists_the_service_and_runs_a_turn_without_a_proto_file(controller, provider):
    program = outside_tool("TB_TEST_GRPCURL")

    def grpcurl(*args):
        command = [program, "-plaintext", *args]
        return subprocess.check_output(command, env={}, text=True, timeout=DEADLINE)

    assert {SERVICE, "grpc.health.v1.Health"} <= set(grpcurl(controller.address, "list").split())
    provider.reply("Hello")
    request = {"system": "Hi", "messages": [{"role": "user", "content": [{"text": {"text": "a"}}]}]}
    output = grpcurl("-d", json.dumps(request), controller.address, f"{SERVICE}/Turn")
    delta, ending = json.loads("[" + output.replace("}\n{", "},{") + "]")
    assert delta == {"contentDelta": {"text": "Hello"}}
    assert ending["complete"]["stopReason"] == "END_TURN"
