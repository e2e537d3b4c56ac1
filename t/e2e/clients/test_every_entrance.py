"""Every RPC and route, with no token, a wrong one, and another client's."""

import re

import grpc
import pytest

from harness import ROOT
from harness.clients import ClientsRig
from harness.contract import SERVICE, pb, user
from harness.http_client import HttpClient
from harness.http_protocols import PROTOCOLS
from harness.sandbox import model

SECRET = "The owner's secret"
HISTORY = {"contents": [{"role": "user", "parts": [{"text": "Hi"}]}]}

# What each is sent. "work" and "1" are the owner's conversation, request and subscription.
AGENTS_RPCS = {
    "Turn": pb.TurnRequest(messages=[user("Hi")], conversation="work", request_id="1"),
    "ListModels": pb.ListModelsRequest(),
    "ListConversations": pb.ListConversationsRequest(),
    "ReadConversation": pb.ReadConversationRequest(conversation="work"),
    "ReadContent": pb.ReadContentRequest(conversation="work", ref="1-0"),
    "Subscribe": pb.SubscribeRequest(subscription_id="x" * 65),  # Too long, so the call ends.
    "Unsubscribe": pb.UnsubscribeRequest(subscription_id="1"),
}
JOBS_RPCS = {
    "GetTurn": pb.GetTurnRequest(model_name="main"),
    "StreamTurnResult": pb.TurnResultChunk(),
    "ChannelStream": pb.ChannelInbound(register={"channel_type": "slack", "channel_name": "chat"}),
}
OPEN_RPCS = [
    "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
]
ROUTES = {
    "/v1/models": ("chat", None),
    "/v1/messages": ("messages", PROTOCOLS["messages"].request()),
    "/v1/messages/count_tokens": (
        "messages", {"model": "main", "messages": [{"role": "user", "content": "Hi"}]}),
    "/v1/chat/completions": ("chat", PROTOCOLS["chat"].request()),
    "/v1/responses": ("responses", PROTOCOLS["responses"].request()),
    "/v1/embeddings": ("chat", {"model": "main", "input": "Hi"}),
    ":generateContent": ("gemini", HISTORY),
    ":streamGenerateContent": ("gemini", HISTORY),
    ":countTokens": ("gemini", HISTORY),
}


def test_no_rpc_and_no_route_is_missing_here():
    methods = pb.DESCRIPTOR.services_by_name["TightbeamController"].methods_by_name
    assert set(methods) == AGENTS_RPCS.keys() | JOBS_RPCS.keys()
    sources = [path.read_text() for path in (ROOT / "src").rglob("*.c")]
    served = "".join(text for text in sources if "tb_server_add(" in text)
    paths = re.findall(r'\{\.path = (?:TB_METHOD\()?"([^"]+)"', served)
    assert sorted(paths) == sorted([*methods, *OPEN_RPCS])
    assert served.count(".needs_no_token = true") == len(JOBS_RPCS) + len(OPEN_RPCS)
    router = (ROOT / "src/http/route.c").read_text()
    routes = re.findall(r'(?:\[TB_ENDPOINT_\w+\] = |tb_str_is\(path, )"([^"]+)"', router)
    assert sorted(routes) == sorted(ROUTES)


def start(sandbox, protocol):
    """The client "owner" has a model of its own."""
    clients = {"owner": {}, "other": {"models": ["main"]}}
    models = {"models": [model("main"), model("owners-model")]}
    return ClientsRig(sandbox, clients, models, protocol).start()


def bad_tokens(rig):
    """The shared token is one of them, since "default" is not listed."""
    return [None, "wrong", rig.tokens["owner"][:-1], rig.tokens["default"]]


def call(rig, path, request, token):
    """The status, and all that was said."""
    agent = rig.controller.agent(token=token)
    responses = agent.channel.stream_stream(path)(
        iter([request.SerializeToString()]), timeout=agent.deadline, metadata=agent.metadata)
    try:
        return grpc.StatusCode.OK, b"".join(responses).decode(errors="replace")
    except grpc.RpcError as error:
        return error.code(), error.details()


@pytest.mark.parametrize("name", AGENTS_RPCS)
def test_an_agents_rpc(sandbox, protocol, name):
    rig = start(sandbox, protocol)
    owner = rig.agent("owner")
    rig.provider.reply(SECRET)
    owner.ask(SECRET, conversation="work", request_id="1")
    subscription = owner.method("Subscribe")(
        pb.SubscribeRequest(subscription_id="1"), timeout=owner.deadline, metadata=owner.metadata)
    subscription.initial_metadata()
    before = rig.history("owner", "work").lines()

    path, request = f"/{SERVICE}/{name}", AGENTS_RPCS[name]
    for token in bad_tokens(rig):
        assert call(rig, path, request, token)[0] == grpc.StatusCode.UNAUTHENTICATED
    assert len(rig.provider.requests) == 1
    code, said = call(rig, path, request, rig.tokens["other"])
    assert code.name == {
        "Subscribe": "INVALID_ARGUMENT", "ReadConversation": "NOT_FOUND",
        "ReadContent": "NOT_FOUND",
    }.get(name, "OK")
    assert "owner" not in said and rig.history("owner", "work").lines() == before
    assert not any(SECRET in str(sent.body) for sent in rig.provider.requests[1:])
    rig.reload({"owner": None})  # Only this ends the owner's subscription.
    assert subscription.code() == grpc.StatusCode.UNAUTHENTICATED


@pytest.mark.parametrize("name", JOBS_RPCS)
def test_no_token_opens_a_jobs_rpc(sandbox, protocol, name):
    rig = start(sandbox, protocol)
    rig.provider.hold("Wait")
    running = rig.agent("owner").start(SECRET)
    assert running.next_delta() == "Wait"
    results = {call(rig, f"/{SERVICE}/{name}", JOBS_RPCS[name], token)
               for token in [*bad_tokens(rig), rig.tokens["other"]]}
    [(code, said)] = results
    assert code.name in ("PERMISSION_DENIED", "FAILED_PRECONDITION") and "owner" not in said


@pytest.mark.parametrize("path", OPEN_RPCS)
def test_health_and_reflection_need_no_token(sandbox, protocol, path):
    rig = start(sandbox, protocol)
    request = b"\x3a\x00" if "reflection" in path else b""  # list_services
    answers = set()
    for token in [*bad_tokens(rig), rig.tokens["other"]]:
        agent = rig.controller.agent(token=token)
        answers.add(next(agent.channel.stream_stream(path)(
            iter([request]), timeout=agent.deadline, metadata=agent.metadata)))
    [answer] = answers
    assert answer == b"\x08\x01" or SERVICE.encode() in answer


@pytest.mark.parametrize("route", ROUTES)
def test_a_route(sandbox, route):
    protocol, body = PROTOCOLS[ROUTES[route][0]], ROUTES[route][1]
    rig = start(sandbox, protocol)
    rig.provider.reply(SECRET)
    rig.http("owner").ask(SECRET, conversation="work")
    before = rig.history("owner", "work").lines()

    if route == "/v1/embeddings":
        rig.controller.credentials().set("model", "text-embedding-3-small")
    path = f"/v1beta/models/main{route}" if route.startswith(":") else route
    path += "?alt=sse" if "stream" in route else ""
    for token in bad_tokens(rig):
        stranger = HttpClient(rig.api.address, protocol, token)
        exchange = stranger.post(body, path=path, conversation="work")
        assert exchange.status == 401 and b"owner" not in exchange.received
    assert len(rig.provider.requests) == 1
    exchange = rig.http("other").post(body, path=path, conversation="work")
    assert exchange.status == 200 and b"owner" not in exchange.received
    assert rig.history("owner", "work").lines() == before
    if body:
        assert exchange.turn == 1 and b"owner" not in rig.provider.last.raw
        assert rig.history("other", "work").records()[0]["client"] == "other"
