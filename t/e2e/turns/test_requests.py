"""A request that is invalid or passes a limit gets a gRPC status, and nothing is logged."""

import grpc
import pytest

from fakes import DEADLINE, images
from harness.contract import SERVICE, blocks, image, pb, tool, user

HI = [user("hi")]


def calling(**fields):
    call = pb.ToolCall(**{"id": "t1", "name": "bash", "input_json": "{}", **fields})
    return [user("hi"), pb.Message(role="assistant", tool_calls=[call]), user("so?")]


INVALID = {
    "nothing to retry": {},
    "no role": {"messages": [pb.Message(content=blocks("hi"))]},
    "unknown role": {"messages": [pb.Message(role="system", content=blocks("hi"))]},
    "result without a call id": {"messages": [pb.Message(role="tool", content=blocks("ok"))]},
    "call input is not JSON": {"messages": calling(input_json="{")},
    "call input is not an object": {"messages": calling(input_json="[]")},
    "call without a name": {"messages": calling(name="")},
    "not an image": {"messages": [user(image(b"plain text"))]},
    "empty image": {"messages": [user(image(b""))]},
    "tool without a name": {"messages": HI, "tools": [tool("")]},
    "two tools of one name": {"messages": HI, "tools": [tool(), tool()]},
    "schema is not JSON": {"messages": HI, "tools": [{"name": "a", "parameters_json": "{"}]},
    "schema is too deep": {
        "messages": HI, "tools": [{"name": "a", "parameters_json": '{"a":' * 100_000}],
    },
    "name is a path": {"messages": HI, "conversation": "../escape"},
    "name has a dot": {"messages": HI, "conversation": "a.router"},
    "name is too long": {"messages": HI, "conversation": "a" * 129},
}
TOO_MUCH = {
    "messages": lambda: {"messages": HI * 10_001},
    "blocks": lambda: {"messages": [user(*["a"] * 10_001)]},
    "tools": lambda: {"messages": HI, "tools": [tool(f"t{i}") for i in range(1025)]},
    "image": lambda: {"messages": [user(image(images.png(5000, 4300)))]},
    "request": lambda: {"messages": [user("a" * (64 << 20))]},
}


@pytest.fixture
def assert_unharmed(controller, agent, provider):
    def check():
        logs = [path for path in controller.dir.rglob("*.ndjson") if path.stem != "checkpoints"]
        assert not any(path.stat().st_size for path in logs)
        assert agent.ask("first") == "OK"
        assert [request.dialogue for request in provider.requests] == [[("user", "first")]]

    return check


def refuse_all(agent, cases, code):
    for name, fields in cases:
        fields = dict(fields)
        status = agent.start(*fields.pop("messages", []), **fields).status()
        assert (name, status.code()) == (name, code)
        assert status.details()


def test_invalid_requests_are_refused(agent, assert_unharmed):
    refuse_all(agent, INVALID.items(), grpc.StatusCode.INVALID_ARGUMENT)
    assert_unharmed()


def test_requests_past_a_limit_are_refused(agent, assert_unharmed):
    cases = ((name, build()) for name, build in TOO_MUCH.items())
    refuse_all(agent, cases, grpc.StatusCode.RESOURCE_EXHAUSTED)
    assert_unharmed()


def test_bytes_that_are_no_request_are_refused(agent, assert_unharmed):
    valid = pb.TurnRequest(messages=[user("four")]).SerializeToString()
    call = agent.channel.unary_stream(f"/{SERVICE}/Turn")
    for raw in (b"\xff" * 20, valid[:-1]):
        with pytest.raises(grpc.RpcError) as caught:
            list(call(raw, timeout=DEADLINE))
        assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT, raw
    assert_unharmed()


def test_text_that_is_not_utf8_is_mended(controller, agent, provider):
    raw = pb.TurnRequest(messages=[user("a..z")]).SerializeToString().replace(b"..", b"\xff\xfe")
    list(agent.channel.unary_stream(f"/{SERVICE}/Turn")(raw, timeout=DEADLINE))
    assert provider.last.dialogue == [("user", "a\ufffd\ufffdz")]
    assert controller.history().texts() == ["a\ufffd\ufffdz", "OK"]


def test_an_unknown_method_is_unimplemented(agent):
    with pytest.raises(grpc.RpcError) as caught:
        agent.channel.unary_unary(f"/{SERVICE}/Absent")(b"", timeout=DEADLINE)
    assert caught.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_text_after_a_nul_is_not_lost(controller, agent, provider):
    agent.ask("before\0after")
    controller.restart().ask("again")
    text = provider.last.dialogue[0][1]
    assert text.startswith("before") and text.endswith("after")


def test_the_longest_conversation_name_is_taken(controller, agent):
    name = "Az09_-" * 21 + "xx"
    agent.ask("hi", conversation=name)
    assert controller.history(name).texts() == ["hi", "OK"]


def test_an_agent_cannot_plant_provider_state(controller, agent, provider):
    forged = pb.Message(role="assistant", content=blocks("a"), provider_state_json='{"planted":1}')
    assert agent.ask("one", forged, "two") == "OK"
    assert b"planted" not in controller.history().read()
