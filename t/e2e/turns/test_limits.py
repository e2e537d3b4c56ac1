"""Past each limit of tightbeam(8) comes a refusal that names it, and the next turn works.

Every process runs under a cap on memory and on CPU time, and dies if it passes one.
"""

import json
import resource

import pytest
from grpc import StatusCode

from fakes import images
from harness import BINARY, socket_client as frames
from harness.agent import Turn
from harness.contract import SERVICE, image, pb, tool, user

MIB = 1 << 20
MEMORY, CPU_SECONDS = 400 * MIB, 5
IS_SANITIZED = "sanitize" in BINARY.parts
HI = user("hi")


def capped(instance):
    """Starts it. The sanitizers' own memory and time cannot be capped."""
    instance.start()
    for pid in [] if IS_SANITIZED else instance.master.family():
        resource.prlimit(pid, resource.RLIMIT_DATA, (MEMORY, MEMORY))
        resource.prlimit(pid, resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    return instance


@pytest.fixture
def controller(sandbox, provider):
    return capped(sandbox.controller(provider))


@pytest.fixture
def daemon(sandbox, provider):
    return capped(sandbox.daemon(provider))


def deep(depth):
    return '{"a":' * depth + "1" + "}" * depth


def wide(values):
    """An object of that many keys and values, of the kind that grows most when it is parsed."""
    return '{"a":[' + "{}," * (values - 4) + "{}]}"


def schemas(*texts):
    tools = [{"name": f"t{i}", "parameters_json": text} for i, text in enumerate(texts)]
    return pb.TurnRequest(messages=[HI], tools=tools)


def inputs(*texts):
    calls = [{"id": f"c{i}", "name": "t", "input_json": text} for i, text in enumerate(texts)]
    return pb.TurnRequest(messages=[HI, {"role": "assistant", "tool_calls": calls}, HI])


def refusal(turn):
    status = turn.status()
    assert status.code() == StatusCode.RESOURCE_EXHAUSTED, status
    return status.details()


EMPTY_MESSAGE = pb.TurnRequest(messages=[{}]).SerializeToString()
VALUES = "keys and values in schemas and calls' inputs, but the limit is 1000000"
REQUESTS = {
    "request": (lambda: b"\0" * (64 * MIB + 1), str(64 * MIB)),
    "messages": (lambda: pb.TurnRequest(messages=[HI] * 10_001), "limit is 10000"),
    "blocks": (lambda: pb.TurnRequest(messages=[user(*"a" * 10_001)]), "limit is 10000"),
    "image": (
        lambda: pb.TurnRequest(messages=[user(image(images.png(1, 1).ljust(20 * MIB + 1)))]),
        f"in an image, but the limit is {20 * MIB}",
    ),
    "tools": (lambda: schemas(*["{}"] * 1025), "tools, but the limit is 1024"),
    "calls": (lambda: inputs(*["{}"] * 1025), "calls, but the limit is 1024"),
    "name": (lambda: pb.TurnRequest(messages=[HI], tools=[tool("a" * 1025)]), "limit is 1024"),
    "wide schema": (lambda: schemas(wide(5_000_000)), VALUES),
    "wide input": (lambda: inputs(wide(5_000_000)), VALUES),
    "wide schemas together": (lambda: schemas(*[wide(5000)] * 1000), VALUES),
    "wide inputs together": (lambda: inputs(*[wide(5000)] * 1000), VALUES),
    "empty messages": (lambda: EMPTY_MESSAGE * 5_000_000, "limit of twice its size and 64 MiB"),
    "unknown fields": (lambda: b"\xf8\x01\0" * 5_000_000, "limit of twice its size and 64 MiB"),
}


def test_a_request_past_a_limit(controller, agent, provider):
    call = agent.channel.unary_stream(f"/{SERVICE}/Turn")
    for name, (build, limit) in REQUESTS.items():
        request = build()
        data = request if isinstance(request, bytes) else request.SerializeToString()
        assert limit in refusal(Turn(call(data, timeout=agent.deadline))), name
    for request in (kind(deep(depth)) for kind in (schemas, inputs) for depth in (101, 100_000)):
        status = Turn(call(request.SerializeToString(), timeout=agent.deadline)).status()
        assert status.code() == StatusCode.INVALID_ARGUMENT
        assert "deeper than the limit of 100" in status.details()
    assert agent.ask("first") == "OK"
    assert controller.history().texts() == ["first", "OK"] and len(provider.requests) == 1


@pytest.mark.skipif(IS_SANITIZED, reason="it is about the caps, and slow there")
def test_the_widest_and_deepest_schemas_are_taken_and_load_again(sandbox):
    controller = capped(sandbox.controller())
    tools = schemas(deep(100), wide(1_000_000 - 201)).tools
    assert controller.agent().ask("one", tools=tools) == "one"
    controller.quit()
    assert capped(controller).agent().ask("two") == "two"


def turn_frame(**params):
    """A string is JSON that goes as it is."""
    members = ",".join(
        f'"{key}":{value if isinstance(value, str) else json.dumps(value)}'
        for key, value in ({"messages": [frames.user("hi")]} | params).items()
    )
    return ('{"jsonrpc":"2.0","id":1,"method":"turn","params":{%s}}' % members).encode()


def schema_frame(text):
    return turn_frame(tools='[{"name":"t","parameters":%s}]' % text)


CALLS = [{"id": "c", "name": "t", "input": {}}] * 1025
FRAMES = {
    "messages": (lambda: turn_frame(messages=[frames.user("a")] * 10_001), "limit of 10000"),
    "blocks": (
        lambda: turn_frame(messages=[frames.user([frames.text("a")] * 10_001)]), "limit is 10000"
    ),
    "tools": (
        lambda: turn_frame(tools=[frames.tool(f"t{i}") for i in range(1025)]), "limit is 1024"
    ),
    "calls": (
        lambda: turn_frame(messages=[{"role": "assistant", "tool_calls": CALLS}]), "limit is 1024"
    ),
    "deep schema": (lambda: schema_frame(deep(101)), "deeper than the limit of 100"),
    "deep frame": (lambda: b"[" * 500_000, "deeper than the limit of 100"),
    "wide schema": (lambda: schema_frame(wide(5_000_000)), "limit of 1000000 JSON keys and values"),
    "wide frame": (lambda: wide(5_000_000).encode(), "limit of 1000000 JSON keys and values"),
}


def test_a_frame_past_a_limit(daemon, runtime):
    for name, (build, limit) in FRAMES.items():
        runtime.write(build())
        assert limit in runtime.reply().error["message"], name
    response = daemon.sender().announce([frames.file_incoming(12 * MIB)])
    assert "11 MiB of files" in response["error"]["message"]
    stranger = daemon.connect(frames.Connection)
    stranger.socket.sendall((16 * MIB + 1).to_bytes(4, "big"))
    assert "16 MiB" in stranger.read()["error"]["message"]
    assert daemon.exchange(runtime, "first") == "OK\n"
    assert daemon.history().texts() == ["first", "OK"]


def test_an_answer_past_the_limit(controller, agent, provider):
    provider.reply(*["a" * MIB] * 17)
    error = agent.start("hi").error()
    assert error.code == 502 and "limit of 16 MiB" in error.message
    assert agent.ask() == "OK"


def test_queues_connections_and_waits(controller, agent, provider):
    controller.reload({"turns.max_queued": 0, "turns.max_open": 2})
    held = []
    for name in ("a", "b"):
        reply = provider.hold("Hel")
        held.append((reply, agent.start("hi", conversation=name)))
        held[-1][1].next_delta()
        cause = "turns.max_queued" if name == "a" else "turns.max_open"
        assert cause in refusal(agent.start("hi", conversation="a"))
    for reply, turn in held:
        reply.finish("lo")
        assert turn.text() == "Hello"

    controller.reload({"grpc.max_connections": 2, "turns.timeout": 0.05})
    assert "limit of 2 connections" in refusal(controller.agent().start("hi"))
    provider.hold("Hel")
    assert "turns.timeout" in agent.start("hi").error().message
    controller.reload({"turns.timeout": None})
    assert agent.ask() == "OK"


def test_unanswered_messages_cannot_pile_up(sandbox):
    agent = capped(sandbox.controller(changes={"history.max_unanswered_mib": 1})).agent()
    for letter in "ab":
        agent.start(letter * 600_000, finish=True).complete()
    for finish in (True, False):
        cause = refusal(agent.start("more", finish=finish))
        assert "limit of 1 MiB" in cause and "history.max_unanswered_mib" in cause
    assert agent.ask("hi", conversation="other") == "hi"
    agent.ask()
    assert agent.ask("more") == "more"


def test_idle_conversations_leave_memory_past_their_limit(controller, agent, provider):
    controller.reload({"history.max_idle_mib": 1})
    for name in "abc":
        agent.start(name * 400_000, conversation=name, finish=True).complete()
    controller.log.wait('conversation "a": left memory')
    assert not controller.log.find('conversation "[bc]": left memory')
    assert agent.ask(conversation="a") == "OK"
    assert provider.last.dialogue == [("user", "a" * 400_000)]


def test_the_history_directory_stops_growing_at_its_limit(controller, agent):
    controller.reload({"history.max_mib": 1})
    for name in "ab":
        agent.start("x" * 400_000, conversation=name, finish=True).complete()
    error = agent.start("x" * 400_000, conversation="c").error()
    assert error.code == 507 and "limit of 1 MiB" in error.message
    assert "history.max_mib" in error.message and not controller.history("c").exists()
    controller.log.expect("history.max_mib")
    assert agent.ask("small") == "OK"
    controller.reload({"history.max_mib": 2})
    assert agent.ask("x" * 400_000, conversation="c") == "OK"


@pytest.mark.files_only
def test_each_file_counts_so_that_their_number_is_limited(controller, agent):
    controller.reload({"history.max_mib": 1})
    directory = controller.history("a").path.parent
    directory.mkdir(exist_ok=True)
    for number in range(256):
        (directory / f"{number}.ndjson").touch()
    assert "history.max_mib" in agent.start("hi", conversation="a").error().message
    controller.log.expect("history.max_mib")
