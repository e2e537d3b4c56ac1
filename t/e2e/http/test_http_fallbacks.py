"""A request over HTTP goes to the next model while one is down."""

import pytest

from fakes.script import HttpError, Ping, StreamError, Thinking, ToolCall
from harness.fallbacks import OUTAGES, logged_fallbacks, two_models
from harness.http_api import HttpApi, every_protocol, point_at, protocols, whole_and_streamed
from harness.http_protocols import PROTOCOLS
from harness.translated_pairs import FAKE_OF, SHOW_REASONING, every_translated_pair


@pytest.fixture
def spare(sandbox, protocol):
    return sandbox.provider(protocol.provider)


@pytest.fixture
def start(sandbox, protocol, spare):
    def start_with(changes=None):
        api = HttpApi(sandbox, protocol, two_models() | (changes or {}))
        point_at(api.controller.credentials("spare"), spare, protocol)
        return api.start()
    return start_with


@every_protocol
@pytest.mark.parametrize("outage", OUTAGES)
def test_the_agent_sees_one_stream_and_the_log_both_attempts(start, protocol, spare, outage):
    api = start()
    cause, code = OUTAGES[outage]
    cause(api.provider)
    spare.reply("From the ", "spare")
    usage = {"stream_options": {"include_usage": True}} if protocol.name == "chat" else {}
    exchange = api.post(protocol.request("Hi", **usage), stream=True, conversation="c")

    assert exchange.answer().text == "From the spare"
    assert exchange.received == spare.last.sent and "retry-after" not in exchange.headers
    assert logged_fallbacks(api.history("c")) == [("main", "spare", code)]
    assert api.history("c").records()[-1]["model"] == "spare"
    assert "falls back to spare" in api.logs("c") and api.verify("c")


@every_protocol
def test_a_whole_answer(start, protocol, spare):
    api = start()
    api.provider.reply(HttpError(503, "Down"))
    assert api.post(protocol.request("Hi")).answer().text == "OK" and len(spare.requests) == 1


@pytest.mark.parametrize("protocol, first", [
    *((name, "Hel") for name in PROTOCOLS),
    *((name, Thinking("Hmm")) for name in ("messages", "responses", "gemini")),
], indirect=["protocol"])
def test_content_is_not_held_and_a_failure_after_it_is_an_error(start, protocol, spare, first):
    api = start()
    reply = api.provider.hold(first)
    exchange = api.stream(protocol.request("Hi"))
    assert exchange.status == 200
    reply.finish(StreamError("Overloaded", 500))
    assert "Overloaded" in exchange.finish().error()["message"] and not spare.requests


@every_protocol
def test_a_keep_alive_does_not_rule_it_out(start, protocol, spare):
    api = start({"http.max_header_wait": 0.05})
    reply = api.provider.hold(Ping())
    exchange = api.stream(protocol.request("Hi"))
    assert exchange.headers["x-tightbeam-origin"] == "tightbeam"
    reply.finish(StreamError("Overloaded", 500))
    assert exchange.finish().answer().text == "OK" and len(spare.requests) == 1


@whole_and_streamed
def test_the_last_models_error_is_passed_on(start, protocol, spare, stream):
    api = start()
    api.provider.reply(HttpError(529, "Overloaded"))
    spare.reply(HttpError(429, "Slow down", {"retry-after": "7"}))
    exchange = api.post(protocol.request("Hi"), stream=stream)
    assert (exchange.status, exchange.headers["retry-after"]) == (429, "7")


def test_a_refusal_is_passed_on_as_it_came(start, protocol, spare):
    api = start()
    api.provider.reply(HttpError(400, "No"))
    exchange = api.post(protocol.request("Hi"), stream=True)
    assert (exchange.status, exchange.error()["message"]) == (400, "No") and not spare.requests


@protocols("chat")
def test_embeddings_never_come_from_another_model(start, spare):
    api = start()
    api.provider.close()
    exchange = api.post({"model": "main", "input": "Hi"}, path="/v1/embeddings")
    assert exchange.status == 503 and not spare.requests


def test_a_fallback_has_its_own_provider_tools(start, protocol, spare):
    api = start(two_models(provider_tools=["web_search_*"]))
    api.provider.strict = False
    api.provider.reply(HttpError(529, "Overloaded"))
    tools = [protocol.tool(), {"type": "web_search_20250305", "name": "web_search"}]
    api.post(protocol.request("Hi", tools=tools), conversation="c").answer()
    assert (len(api.provider.last.body["tools"]), len(spare.last.body["tools"])) == (2, 1)
    assert "web_search" in str(api.history("c").records()[-1]["changes"])


def signed_parts(provider):
    raw = provider.last.raw
    return raw.count(b'ignature"') + raw.count(b'"encrypted_content"') - raw.count(b"skip_thought")


@protocols("messages", "responses", "gemini")
@pytest.mark.parametrize("conversation", ["c", None], ids=["named", "found"])
def test_reasoning_stays_with_its_account(start, protocol, spare, conversation):
    api = start()
    history = ["Go"]

    def take_turn():
        body = protocol.request(*history, tools=[protocol.tool()])
        answer = api.post(body, conversation=conversation).answer()
        history.extend([*answer.messages, protocol.result(answer.calls[0], "done")])

    api.provider.reply(Thinking("first"), ToolCall("bash", {"n": 1}))
    take_turn()
    api.provider.reply(HttpError(529, "Overloaded"))
    spare.reply(Thinking("second"), ToolCall("bash", {"n": 2}))
    take_turn()
    assert (signed_parts(api.provider), signed_parts(spare)) == (1, 0)

    api.restart()
    api.provider.reply(HttpError(529, "Overloaded"))
    spare.reply(ToolCall("bash", {"n": 3}))
    take_turn()
    assert (signed_parts(api.provider), signed_parts(spare)) == (1, 1)
    if protocol.name != "gemini":  # Its signature is on the call, and its thought is plain text.
        assert b"second" not in api.provider.last.raw and b"first" not in spare.last.raw


def test_a_loop_that_another_model_began_goes_on_without_a_thinking_budget(start, protocol, spare):
    api = start()
    fields = {"tools": [protocol.tool()], "max_tokens": 4096,
              "thinking": {"type": "enabled", "budget_tokens": 1024}}
    for credentials in map(api.controller.credentials, ("main", "spare")):
        credentials.set("model", "claude-sonnet-4-5")
    api.provider.reply(Thinking("first"), ToolCall("bash", {}))
    answer = api.post(protocol.request("Go", **fields)).answer()
    api.provider.reply(HttpError(529, "Overloaded"))
    history = ["Go", *answer.messages, protocol.result(answer.calls[0], "done")]
    assert api.post(protocol.request(*history, **fields)).answer().text == "OK"
    assert "thinking" in api.provider.last.body and "thinking" not in spare.last.body


# ---- Across providers ----

def start_across(sandbox, protocol, first, second):
    main, spare = (sandbox.provider(FAKE_OF[name]) for name in (first, second))
    api = HttpApi(sandbox, protocol, two_models(), main)
    api.controller.credentials().point_at(main)
    api.controller.credentials("spare").point_at(spare)
    return api.start(), spare


@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.parametrize("protocol, first, second", [
    ("messages", "messages", "chat"), ("chat", "gemini", "chat"), ("responses", "chat", "messages"),
], indirect=["protocol"])
def test_one_whole_answer_across_providers(sandbox, protocol, first, second, outage):
    api, spare = start_across(sandbox, protocol, first, second)
    cause, code = OUTAGES[outage]
    cause(api.provider)
    spare.reply("From the ", "spare")
    exchange = api.post(protocol.request("Hi"), stream=True, conversation="c")

    assert exchange.answer().text == "From the spare" and "retry-after" not in exchange.headers
    assert logged_fallbacks(api.history("c")) == [("main", "spare", code)]
    assert api.history("c").records()[-1].get("translated", False) == (second != protocol.name)


@pytest.mark.parametrize("settings, sent", [
    ({"model": "gpt-4o"}, "gpt-4o"),
    ({"model": "gpt-4o", "aliases": ["gpt-*"]}, "gpt-4o"),
    ({"model": "gpt-4o", "aliases": ["claude-*"]}, "claude-opus-5-5"),
    ({}, "claude-opus-5-5"),
    ({"aliases": ["gpt-*"]}, None),
])
def test_a_fallback_is_passed_only_a_name_that_it_serves(sandbox, protocol, settings, sent):
    spare = sandbox.provider("openai")
    spare.strict = False  # As a gateway, it may have any vendor's models.
    api = HttpApi(sandbox, protocol, two_models(
        settings | {"pass_model": True}, aliases=["claude-opus-*"], pass_model=True))
    api.controller.credentials("spare").point_at(spare)
    for name in "main", "spare":
        api.controller.credentials(name).set("model", None)
    api.provider.reply(HttpError(529, "Overloaded"))
    exchange = api.start().post(protocol.request("Hi"), model="claude-opus-5-5")

    assert api.provider.last.model == "claude-opus-5-5"
    assert [request.model for request in spare.requests] == ([sent] if sent else [])
    assert exchange.status == (200 if sent else 503)
    if not sent:
        api.controller.log.expect("model")


@pytest.mark.parametrize("protocol", ["chat"], indirect=True)
@whole_and_streamed
def test_a_request_that_the_fallback_cannot_honour_can_be_retried(sandbox, protocol, stream):
    api, spare = start_across(sandbox, protocol, "chat", "messages")
    api.provider.reply(HttpError(503, "Down"))
    exchange = api.post(protocol.request("Hi", n=2), stream=stream)
    assert exchange.status == 503 and "x-should-retry" not in exchange.headers
    assert 'its fallback "spare" cannot take' in exchange.error()["message"] and not spare.requests


def test_a_translated_failure_after_content_is_an_error(sandbox, protocol):
    api, spare = start_across(sandbox, protocol, "chat", "messages")
    reply = api.provider.hold("Hel")
    exchange = api.stream(protocol.request("Hi"))
    exchange.read_until("Hel")
    reply.finish(StreamError("Overloaded", 500))
    assert "Overloaded" in exchange.error()["message"] and not spare.requests


@every_translated_pair
@pytest.mark.parametrize("native_first", [True, False], ids=["native first", "translated first"])
def test_a_tool_loop_crosses_providers_and_comes_back(sandbox, protocol, upstream, native_first):
    names = (protocol.name, upstream) if native_first else (upstream, protocol.name)
    api, spare = start_across(sandbox, protocol, *names)
    history = ["Go"]
    fields = SHOW_REASONING[protocol.name] if protocol.name != "chat" else {}

    for number, (provider, thought) in enumerate([(api.provider, "ours"), (spare, "theirs")] * 2):
        if provider is spare:
            api.provider.reply(HttpError(503, "Down"))
        elif number > 0:
            api.restart()  # It forgets that the first model is down, and reads the log again.
        provider.reply(Thinking(thought), ToolCall("bash", {"n": number}))
        body = protocol.request(*history, tools=[protocol.tool()], **fields)
        answer = api.post(body, stream=True, conversation="c").answer()
        assert answer.calls[0].input == {"n": number}
        history.extend([*answer.messages, protocol.result(answer.calls[0], "done")])

    for provider, name, answers, foreign in [
        (api.provider, names[0], 2, b"theirs"), (spare, names[1], 1, b"ours"),
    ]:
        own = 0 if name == "chat" else answers
        assert signed_parts(provider) == own
        for request in provider.requests:
            assert foreign not in request.raw and b"tightbeam_unsigned" not in request.raw
    assert api.verify("c")


@protocols("responses")
def test_an_encrypted_compaction_goes_to_no_other_account(start, protocol, spare):
    api = start()
    api.provider.strict = spare.strict = False
    api.provider.reply(HttpError(503, "Down"))
    compaction = {"type": "compaction", "id": "cmp_1", "encrypted_content": "sealed"}
    exchange = api.post(protocol.request(compaction, "Go on"))
    assert exchange.status == 503 and "compaction" in exchange.error()["message"]
    assert len(api.provider.requests) == 1 and not spare.requests
