"""A base-url works in each usual spelling, or the error names the remedy."""

from fakes.script import HttpError
from harness import openai_only
from harness.http_api import protocols

REMEDY = "base-url does not end in /v1; add that"


@protocols("messages", "chat", "gemini")
def test_a_base_url_with_more_of_the_path_works(api, protocol):
    endings = {
        "messages": ["/v1", "/v1/messages"], "chat": ["/chat/completions"],
        "gemini": ["/v1beta/", "/v1beta/models/other:generateContent"],
    }
    agent = api.controller.agent(token=api.token)
    for ending in endings[protocol.name]:
        api.controller.credentials().set("base-url", api.provider.base_url + ending)
        assert agent.ask("hi") == "OK"
        assert api.post(protocol.request("hi")).status == 200


@protocols("chat")
def test_a_base_url_without_v1_gets_the_remedy(api, protocol):
    api.controller.credentials().set("base-url", api.provider.base_url.removesuffix("/v1"))
    message = api.controller.agent(token=api.token).start("hi").error().message
    assert REMEDY in message and message.count("base-url") == 1
    exchange = api.post(protocol.request("hi"))
    assert exchange.status == 403 and REMEDY in exchange.json()["error"]["message"]
    assert [refusal.status for refusal in api.provider.refusals] == [404, 404]
    api.provider.refusals.clear()


@protocols("chat")
def test_an_unknown_model_at_a_server_without_v1_is_still_a_404(api, protocol, monkeypatch):
    admit = api.provider.admit
    monkeypatch.setattr(api.provider, "admit", lambda path, *rest: admit("/v1" + path, *rest))
    monkeypatch.setattr(api.provider.dialect, "route", lambda path: api.provider.dialect)
    api.controller.credentials().set("base-url", api.provider.base_url.removesuffix("/v1"))
    api.provider.reply(HttpError(404, "No such model"))
    exchange = api.post(protocol.request("hi"))
    assert (exchange.status, exchange.json()["error"]["message"]) == (404, "No such model")
    api.provider.reply(HttpError(404, "No such model"))
    assert api.controller.agent(token=api.token).start("hi").error().message == "No such model"


@openai_only
def test_another_providers_endpoint_is_refused(controller, agent, provider):
    controller.credentials().set("base-url", provider.base_url + "/messages")
    assert "change the provider to anthropic" in agent.start("hi").error().message
    controller.log.expect("error llm-job: .*base-url ends in /v1/messages")
    assert provider.connections == 0


@protocols("messages", "chat", "gemini")
def test_the_key_none_sends_no_header(api, protocol):
    api.provider.is_open = True
    api.controller.credentials().set("api-key", "none\n")
    api.provider.reply("There are none")
    assert api.controller.agent(token=api.token).ask("hi") == "There are none"
    assert api.post(protocol.request("hi")).status == 200
    for request in api.provider.requests:
        assert not {"authorization", "x-api-key", "x-goog-api-key"} & set(request.headers)
