"""A client's `models` and `provider_tools`."""

import pytest

from fakes.script import HttpError
from harness.clients import ClientsRig
from harness.fallbacks import logged_fallbacks
from harness.sandbox import model

MODELS = [
    model("costly", aliases=["big", "gpt-5*"]), model("quick-a", aliases=["gpt-*"]),
    model("quick-b"), model("zenith"),
]
SEARCH = {"type": "web_search_20250305", "name": "web_search"}
FETCH = {"type": "web_fetch_20250910", "name": "web_fetch"}


@pytest.fixture
def rig(sandbox):
    clients = {"ci": {"models": ["quick*"]}, "all": {}, "none": {"models": []}}
    return ClientsRig(sandbox, clients, {"models": MODELS, "default_model": "costly"}).start()


@pytest.mark.parametrize("client, names", [
    ("ci", ["quick-a", "quick-b"]), ("all", [entry["name"] for entry in MODELS]), ("none", []),
])
def test_both_lists_show_only_the_clients_models(rig, client, names):
    assert [info.name for info in rig.agent(client).models()] == names
    listed = rig.http(client).get("/v1/models").json()
    assert [entry["id"] for entry in listed["data"]] == names
    assert [listed["first_id"], listed["last_id"]] == (names[:1] + names[-1:] or [None, None])


@pytest.mark.parametrize("client", ["ci", "none"])
@pytest.mark.parametrize("name", ["costly", "big", "zenith"])
def test_a_forbidden_model_looks_like_one_that_does_not_exist(rig, protocol, client, name):
    def refusals(asked):
        status = rig.agent(client).start("Hi", model=asked).status()
        exchange = rig.http(client).post(protocol.request(), model=asked)
        return str([status.code(), status.details(), exchange.status, exchange.error()])

    unknown = refusals("absent")
    assert refusals(name) == unknown.replace("absent", name)
    assert "costly" not in unknown and ("quick-b" in unknown) == (client == "ci")
    assert not rig.provider.requests


def test_aliases_and_the_default_are_chosen_among_the_clients_models(rig, protocol):
    for client, expected in (("ci", "quick-a"), ("all", "costly")):
        rig.agent(client).ask("Hi")
        rig.http(client).ask("Hi", model="gpt-5", conversation="c")
        chosen = [rig.history(client, name).records()[0]["model"] for name in ("default", "c")]
        assert chosen == [expected, expected]
    assert "may use no model" in rig.agent("none").start("Hi").status().details()


def test_a_remembered_model_that_is_no_longer_allowed_has_gone(rig):
    agent = rig.agent("all")
    agent.ask("One", model="zenith")
    rig.reload({"all": {"models": ["quick-b"]}})
    assert agent.start("Two").status().details() == (
        'this conversation\'s model has gone: no model is named "zenith"; name one of: quick-b')
    agent.ask("Two", model="quick-b")
    assert rig.history("all").texts() == ["One", "OK", "Two", "OK"]


@pytest.mark.parametrize("over_http", [False, True], ids=["grpc", "http"])
def test_a_fallback_never_takes_a_client_to_a_model_that_it_may_not_use(
    sandbox, protocol, over_http
):
    models = [model("main", fallbacks=["costly", "spare"]), model("costly"), model("spare")]
    clients = {"all": {}, "some": {"models": ["main", "spare"]}, "one": {"models": ["main"]}}
    rig = ClientsRig(sandbox, clients, {"models": models}).start()
    for client, expected in (("all", ["costly"]), ("some", ["spare"]), ("one", [])):
        rig.provider.reply(HttpError(500, "Broken"))
        if over_http:
            is_answered = rig.http(client).post(protocol.request(), conversation="c").status == 200
        else:
            turn = rig.agent(client).start("Hi", model="main", conversation="c")
            is_answered = turn.ending().HasField("complete")
        assert [to for _, to, _ in logged_fallbacks(rig.history(client, "c"))] == expected
        assert is_answered == bool(expected)


@pytest.mark.parametrize("allowed, on_main, on_spare", [
    (None, [SEARCH, FETCH], [FETCH]), (["*"], [SEARCH, FETCH], [FETCH]),
    (["web_search_*"], [SEARCH], []), ([], [], []),
])
def test_a_clients_provider_tools_narrow_the_models(sandbox, protocol, allowed, on_main, on_spare):
    models = [model("main", fallbacks=["spare"], provider_tools=["web_*"]),
              model("spare", provider_tools=["web_fetch_*"])]
    rig = ClientsRig(sandbox, {"ci": {"provider_tools": allowed}}, {"models": models}).start()
    rig.provider.strict = False
    rig.provider.reply(HttpError(529, "Overloaded"))
    unlisted = {"type": "code_execution_20250825", "name": "code_execution"}
    tools = [protocol.tool(), SEARCH, FETCH, unlisted]
    rig.http("ci").post(protocol.request(tools=tools)).answer()
    assert [sent.body["tools"][1:] for sent in rig.provider.requests] == [on_main, on_spare]


def test_a_refusal_says_whose_provider_tools_lack_the_tool(sandbox, protocol):
    changes = {"models.0.provider_tools": ["web_search_*"]}
    rig = ClientsRig(sandbox, {"ci": {"provider_tools": []}}, changes).start()
    for tool, whose in ((SEARCH, "client's"), (FETCH, "model's")):
        error = rig.http("ci").post(protocol.request(tools=[tool])).error()
        assert error["message"].endswith(f"{whose} provider_tools")
