"""An agent that has its own text quoted back learns nothing about a secret.

The game: for each position in the secret, the agent knows all that comes before, and tries a right
and a wrong next character. The service quotes the guess. The two answers must have the same form.
"""

import urllib.parse

import pytest

from fakes.discord import POST, FakeDiscord
from fakes.mcp import RpcError, text_result
from fakes.script import HttpError
from harness.mcp_rig import Rig
from harness.socket_client import user

SECRETS = {
    "a vendor's": ("sk-ant-api03-", "qzjxk4wv7qzjx1kwvqz9jxkw"),
    "no label": ("", "qzjxk4wv7qzjx1kw/qz9jx+w"),
}
SPELLINGS = (
    str, lambda text: urllib.parse.quote(text, safe=""),
    lambda text: "".join(f"\\u{ord(each):04x}" for each in text),
)
ENDINGS = ("", "...", "0" * 30)
# A wrong character is of the same kind as the right one, since a word's form may count.
WRONG = {"letter": "y", "digit": "5"}
SEPARATOR = " | "


@pytest.fixture(params=SECRETS)
def secret(request):
    return SECRETS[request.param]


def guesses(secret, are_right):
    """One text for each spelling and ending, with a guess at each position but the last."""
    public, private = secret
    tries = [
        public + private[:known] + (
            right if are_right else WRONG["digit" if right.isdigit() else "letter"]
        )
        for known, right in enumerate(private[:-1]) if right.isalnum()
    ]
    return [
        SEPARATOR.join(spell(each) + ending for each in tries)
        for spell in SPELLINGS for ending in ENDINGS
    ]


def form(text):
    """All that the agent can see, but for the characters that it chose itself."""
    return [(len(part), part.find("[redacted]")) for part in text.split(SEPARATOR)]


def play(secret, quote):
    """`quote` has the service repeat a text, and returns what the agent gets."""
    for right, wrong in zip(guesses(secret, True), guesses(secret, False)):
        answers = quote(right), quote(wrong)
        assert SEPARATOR in answers[0] and form(answers[0]) == form(answers[1])
    whole = "".join(secret)
    shown = quote(SEPARATOR.join(spell(whole) for spell in SPELLINGS))
    assert shown.endswith(SEPARATOR.join(["[redacted]"] * len(SPELLINGS)))


@pytest.mark.parametrize("outcome", [
    text_result, lambda text: text_result(text, isError=True), lambda text: RpcError(1, text),
], ids=["a result", "an error result", "a JSON-RPC error"])
def test_an_mcp_tool_quotes_guesses(sandbox, provider, secret, outcome):
    server = sandbox.mcp("json", "echo")
    server.token = "".join(secret)
    rig = Rig(sandbox, provider, a=server).start()

    def quote(text):
        server.script("echo", outcome(text))
        return rig.call("echo")[0]

    play(secret, quote)


def test_an_mcp_tool_list_quotes_guesses(sandbox, provider, secret):
    server = sandbox.mcp("json", "echo")
    server.token = "".join(secret)
    rig = Rig(sandbox, provider, a=server).start()

    def quote(text):
        server.tools = {"echo": {"type": "object", "description": text}}
        server.restart()
        rig.call("echo")  # The new session has the tools listed again.
        rig.offered()
        return provider.last.tools[-1][2]["description"]

    play(secret, quote)


def test_a_providers_error_quotes_guesses(controller, agent, provider, secret):
    provider.api_key = "".join(secret)
    controller.credentials().point_at(provider)

    def quote(text):
        provider.reply(HttpError(403, text))
        return agent.start("hi").error().message

    play(secret, quote)


def test_a_chat_platforms_error_quotes_guesses(sandbox):
    discord = sandbox.platform(FakeDiscord())
    discord.token = "MTIzNDU2Nzg5MDEyMzQ1Njc4.Gqzjxk.4wv7qzjx1kwvqz9jxkwQZJXK4WV7QZ"
    discord.tokens.append(discord.token)
    controller = sandbox.chat_controller(discord).start()
    controller.wait_online()
    controller.log.allow("a reply cannot be posted")

    def quote(text):
        mark = controller.log.mark()
        discord.fail_next(POST, 400, {"code": 50035, "message": f"<{text}>"})
        discord.write(discord.dm(), "hi")
        return controller.log.wait("a reply cannot be posted: .*<(.*)>", mark)[1]

    for known in (11, 12, len(discord.token) - 2):
        right = discord.token[:known + 1]
        wrong = right[:-1] + ("y" if right[-1] != "y" else "z")
        assert (quote(right), quote(wrong)) == (right, wrong)
    assert quote(discord.token) == "[redacted]"


def test_a_key_at_the_end_of_what_is_read_of_an_error_is_not_shown_in_part(
    controller, agent, provider
):
    """Long keys shrink so much that the place where the body was cut would come into view."""
    provider.api_key = "9f8e7d6c5b4a3928" + "qzjxk4wv" * 125
    controller.credentials().point_at(provider)
    provider.reply(HttpError(502, body=f"{provider.api_key} ".encode() * 100))
    message = agent.start("hi").error().message
    assert "[redacted]" in message and "9f8e" not in message


def test_a_sidecars_error_does_not_confirm_a_guess_at_the_provider_or_its_port(runtime, provider):
    ports = f"[address]:{provider.port} [address]:1"
    provider.reply(HttpError(403, f"anthropic openai gemini {ports}"))
    error = runtime.turn(user("hi")).error
    assert error["message"] == f"[provider] [provider] [provider] {ports}"
