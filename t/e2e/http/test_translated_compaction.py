"""A full context starts the compaction of an agent that speaks another protocol."""

import pytest

from fakes.script import HttpError, ToolCall, Usage
from harness.http_api import HttpApi
from harness.http_protocols import PROTOCOLS
from harness.outside_agents import ANY_MODEL, CLIENTS, PROMPT
from harness.translated_pairs import translating

# These words are Gemini's, which none of the agents need know.
TOO_LONG = HttpError(400, "The input token count exceeds the maximum number of tokens allowed")


@pytest.mark.parametrize("name", ["claude-code", "opencode-chat", "opencode-responses", "codex"])
def test_the_agent_knows_the_error(agents, sandbox, name):
    provider = sandbox.provider("gemini")
    api = HttpApi(sandbox, PROTOCOLS[CLIENTS[name].protocol], ANY_MODEL, provider)
    api.controller.credentials().point_at(provider)
    after_refusal = []

    def improvise(request):
        if after_refusal:
            after_refusal.append(request)
            return ["<summary>All is read.</summary>"]
        steps = agents.read_two_files(request)
        has_results = any(block[0] == "result" for block in request.dialogue)
        if has_results and not any(isinstance(step, ToolCall) for step in steps):
            after_refusal.append(request)
            return [TOO_LONG]
        return steps

    provider.improvise = improvise
    api.start()
    # opencode and Codex end with an error status whenever they have met an error.
    done = agents.run(name, api.address, api.token, PROMPT, may_fail=name != "claude-code")
    if name == "codex":  # It ends its turn, and counts its context as full.
        assert "Codex ran out of room in the model's context window" in done.stderr
    else:
        assert "summar" in str(after_refusal[1].dialogue[-1]).lower()


@pytest.mark.parametrize("used, compacts", [(200_000, False), (990_000, True)])
def test_claude_code_compacts_by_the_usage_before_any_error(agents, sandbox, used, compacts):
    """It takes the model that it names to have a million tokens. Most of them are cached here."""
    api = translating(sandbox, PROTOCOLS["messages"], "chat", ANY_MODEL).start()
    for tokens in 5000, 5000, used:
        api.provider.reply(ToolCall("Read", {"file_path": str(agents.dir / "one.txt")}),
                           usage=Usage(input=tokens, output=10, cached=tokens - 1000))
    api.provider.improvise = lambda request: ["<summary>All is read.</summary>"]
    agents.run("claude-code", api.address, api.token, PROMPT)
    assert ("<summary>" in str(api.provider.requests[3].dialogue[-1])) == compacts
