"""Against programs that others wrote: llama.cpp's server, and grpcurl."""

import contextlib
import http.client
import json
import subprocess

import pytest

from fakes import DEADLINE
from harness import outside_tool
from harness.contract import SERVICE, pb, result, tool
from harness.process import run
from harness.sandbox import Sandbox
from harness.waiting import becomes_true

KEY = "sk-for-the-tiny-model"
GREETING = "Hello from the tiny model ✓"


def is_healthy(address):
    with contextlib.suppress(OSError):
        with contextlib.closing(http.client.HTTPConnection(address, timeout=DEADLINE)) as client:
            client.request("GET", "/health")
            return client.getresponse().status == 200
    return False


@pytest.fixture(scope="module")
def tiny_llm():
    """The address of llama.cpp's server, with a model whose answers repeat."""
    program = outside_tool("TB_TEST_TINY_LLM")
    with contextlib.closing(Sandbox()) as box:
        address = box.free_address()
        with subprocess.Popen([program, "serve", address.split(":")[1], KEY]) as server:
            try:
                becomes_true(lambda: server.poll() is not None or is_healthy(address))
                assert is_healthy(address), f"{program} did not start"
                yield address
            finally:
                server.kill()


@pytest.fixture(params=[("openai", "/v1"), ("anthropic", "")], ids=lambda param: param[0])
def tiny(request, sandbox, tiny_llm):
    name, path = request.param
    controller = sandbox.controller()
    keys = {"base-url": f"http://{tiny_llm}{path}", "provider": name, "model": "tiny"}
    for key, value in (keys | {"api-key": KEY}).items():
        controller.credentials().set(key, value)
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
