"""A translated conversation keeps the provider's cache and its signed reasoning."""

import pytest

from fakes.script import Thinking, ToolCall
from harness.fallbacks import two_models
from harness.http_api import protocols, whole_and_streamed
from harness.repeated_parts import check_cached_prefix, signatures
from harness.translated_pairs import FAKE_OF, PAIRS, SHOW_REASONING, translating

every_signing_pair = pytest.mark.parametrize(
    "protocol, upstream", [pair for pair in PAIRS if pair[1] != "chat"], indirect=["protocol"]
)


def go_round(api, history, stream=True, **fields):
    """Adds an answer that thinks and calls, and the call's result."""
    protocol = api.protocol
    body = protocol.request(*history, system="Be brief", tools=[protocol.tool()],
                            **SHOW_REASONING[protocol.name], **fields)
    answer = api.post(body, stream=stream).answer()
    history += [*answer.messages, *(protocol.result(call, "Done") for call in answer.calls)]


def think_and_call(request):
    return [Thinking("Hmm"), "Let me ", "look.", ToolCall("bash", {"command": "ls"})]


def without_reasoning(history):
    kept = [message for message in history if message.get("type") != "reasoning"]
    return [
        message | {"content": [part for part in message["content"] if part["type"] != "thinking"]}
        if isinstance(message.get("content"), list) else message
        for message in kept
    ]


@every_signing_pair
@whole_and_streamed
def test_reasoning_goes_back_from_the_log(sandbox, protocol, upstream, stream):
    api = translating(sandbox, protocol, upstream).start()
    api.provider.improvise = think_and_call
    history = [protocol.user("Hi")]
    go_round(api, history, stream)
    go_round(api, history, stream)
    api.restart()
    go_round(api, without_reasoning(history), stream)

    first, second, third = api.provider.requests
    assert signatures(first.sent) and signatures(second.raw) == signatures(first.sent)
    assert signatures(third.raw) == signatures(first.sent) | signatures(second.sent)
    assert not any(signature in str(history) for signature in signatures(third.raw))


@every_signing_pair
def test_reasoning_goes_to_no_other_model(sandbox, protocol, upstream):
    api = translating(sandbox, protocol, upstream, two_models())
    other = sandbox.provider(FAKE_OF[upstream])
    api.controller.credentials("spare").point_at(other)
    api.start().provider.improvise = other.improvise = think_and_call
    history = [protocol.user("Hi")]
    for model in ("main", "spare", "main"):
        go_round(api, history, model=model)

    first, last = api.provider.requests
    assert signatures(other.last.sent) and not signatures(other.last.raw)
    assert signatures(last.raw) == signatures(first.sent) != set()


@protocols("chat", "responses")
@pytest.mark.parametrize("role", ["system", "developer"])
def test_requests_to_anthropic_have_cache_marks_and_stay_a_prefix(sandbox, protocol, role):
    api = translating(sandbox, protocol, "messages").start()
    api.provider.improvise = think_and_call
    history = ["Hi"]
    for number in range(4):
        go_round(api, history)
        history.append({"role": role, "content": f"That was round {number}"})
    check_cached_prefix(api.provider.requests)
