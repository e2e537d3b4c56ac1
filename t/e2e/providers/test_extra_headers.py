"""The file `headers`: its lines are sent with each request, and are as secret as the key."""

import json

from fakes.script import Head, HttpError, StreamError
from harness import every_provider
from harness.http_api import every_protocol
from harness.http_protocols import PROTOCOLS
from harness.key_search import holders

TOKEN = "Zq8fT3kWm1vB7xLp0sHd"
LINES = f"X-Gateway: Bearer {TOKEN}\nX-Team: blue: 1\n"
SENT = {"x-gateway": f"Bearer {TOKEN}", "x-team": "blue: 1"}


def extra(request):
    return {name: request.headers.get(name) for name in SENT}


@every_provider
def test_in_mid_turn_the_lines_are_in_the_job_only_and_then_nowhere(controller, agent, provider):
    controller.credentials().set("headers", LINES)
    reply = provider.hold("Hel")
    turn = agent.start("hi")
    assert turn.next_delta() == "Hel" and extra(provider.last) == SENT
    assert holders(controller, TOKEN) == ["memory of tightbeam: llm job main"]
    reply.finish("lo")
    turn.complete()
    assert holders(controller, TOKEN) == []


def test_the_sidecar_sends_them(sandbox, provider):
    daemon = sandbox.daemon(provider)
    daemon.credentials().set("headers", LINES)
    daemon.start()
    sandbox.real_runtime(daemon)
    assert daemon.run("send", "Hi").returncode == 0 and extra(provider.last) == SENT


def test_a_kubernetes_secret_carries_them(cluster, provider):
    cluster.kubelet.set_secret("key", cluster.secret | {"headers": LINES})
    assert cluster.start().ask("hi") == "OK" and extra(provider.last) == SENT


def test_a_file_as_people_save_it_gives_the_same_lines(controller, agent, provider):
    for text in (
        LINES.rstrip(), LINES.replace("\n", "\r\n"), LINES.replace("\n", "\r"), "\ufeff" + LINES,
        "\n# For the gateway\n" + LINES.replace("\n", " \t\n\n"), LINES.replace("X-", "  x-"),
        LINES.replace("y: ", "y:"), LINES.replace("y: ", "y :\t"),
    ):
        controller.credentials().set("headers", text)
        assert agent.ask("hi") == "OK" and extra(provider.last) == SENT, text


def test_values_of_real_gateways_pass(controller, agent, provider):
    for value in ("Basic dTpwdw==", "session_token=abc; b=c", '{"retry": {"attempts": 3}}', "1",
                  'Digest realm="a"', "https://example.com/app#top", "My App"):
        controller.credentials().set("headers", f"X-Team: {value}")
        assert agent.ask("hi") == "OK" and provider.last.headers["x-team"] == value


MISTAKES = {
    f"X-Gateway={TOKEN}": "is not a header", f"-H 'X-Gateway: {TOKEN}'": "is not a header",
    f'{{"X-Gateway": "{TOKEN}"}}': "is not a header", f"  {TOKEN}": "is not a header",
    f": {TOKEN}": "is not a header", f"https://{TOKEN}.test": "is not a header",
    f"{TOKEN}:": "has no value", f"X-Gateway\u00a0: {TOKEN}": "no-break space",
    f'X-Gateway: "{TOKEN}"': "in quotes", f'X-Gateway: Bearer "{TOKEN}"': "quote",
    f"X-Gateway: {TOKEN} # mine": "comment", f"X-Gateway: {TOKEN},": "comma",
    "X-Gateway: Bearer $TOKEN": "names a variable", f"X-Gateway: {TOKEN}\\nA: b": "backslash",
    f"X-Gateway: {TOKEN}\u2013a": "outside ASCII", f"X-Gateway: {TOKEN}\x1b": "control character",
    f"x-TEAM: {TOKEN}": "repeats", f"X-Api-Key: {TOKEN}": "carries the key",
    **{f"{name}: {TOKEN}": "only Tightbeam may set" for name in (
        "Host", "content-length", "Transfer-Encoding", "Content-Type", "Accept-Encoding", "Expect",
        "Connection", "Upgrade", "anthropic-version")},
}


def test_a_bad_line_is_named_by_its_number_alone(controller, agent, provider):
    controller.log.allow("headers")
    for line, cause in MISTAKES.items():
        controller.credentials().set("headers", f"\r\nX-Team: blue\r\n{line}\r\n")
        message = agent.start("hi").error().message
        assert "/headers:3: " in message and cause in message, line
        assert TOKEN not in message and "X-Gateway" not in message
    assert holders(controller, TOKEN) == [] and provider.connections == 0


def test_the_file_has_limits(controller, agent, provider):
    controller.log.allow("headers")
    lines = [f"X-{number}: a\n" for number in range(33)]
    for text, cause in (("".join(lines), "limit of 32"), ("A: " + "a" * 16384, "16384"),
                        (LINES.encode("utf-16"), "save it as UTF-8")):
        controller.credentials().set("headers", text)
        assert cause in agent.start("hi").error().message
    controller.credentials().set("headers", "".join(lines[:32]))
    assert agent.ask("hi") == "OK" and provider.last.headers["x-31"] == "a"


def test_without_a_key_the_file_may_have_the_keys_header(controller, agent, provider):
    controller.credentials().fill({"api-key": "none", "headers": f"x-api-key: {provider.api_key}"})
    assert agent.ask("hi") == "OK"


def test_an_own_turns_error_is_blanked_and_a_near_guess_is_not(controller, agent, provider):
    controller.credentials().set("headers", LINES)
    provider.reply(HttpError(401, f"Bad Bearer {TOKEN}, or {TOKEN}, not {TOKEN[:-1]}!"))
    message = agent.start("hi").error().message
    assert message.startswith(f"Bad [redacted], or [redacted], not {TOKEN[:-1]}!")
    assert holders(controller, TOKEN) in ([], ["memory of tightbeam: llm job main"])


@every_protocol
def test_a_relayed_response_is_blanked(api, protocol):
    api.controller.credentials().set("headers", LINES + "X-Cache: true\nX-Retries: 401\n")
    quoting = {"x-request-id": TOKEN}
    api.provider.reply(HttpError(401, f"Bad {TOKEN}: true", headers=quoting))
    api.provider.reply(Head(headers=quoting), "Hel", StreamError(f"Bad {TOKEN}"))
    whole, streamed = (api.post(protocol.request("Hi"), stream=each) for each in (False, True))
    assert json.loads(whole.received)["error"]["message"] == "Bad [redacted]: true"
    assert b"Bad [redacted]" in streamed.received and extra(api.provider.last) == SENT
    assert TOKEN not in f"{whole.headers} {streamed.headers} {streamed.received}"
    assert set(holders(api.controller, TOKEN)) <= {"memory of tightbeam: llm job main"}


def test_a_translated_response_is_blanked(api):
    api.protocol = PROTOCOLS["chat"]
    api.controller.credentials().set("headers", LINES)
    api.provider.reply(HttpError(401, f"Bad {TOKEN}", headers={"x-request-id": TOKEN}))
    refused = api.post(api.protocol.request("Hi"))
    assert b"Bad [redacted]" in refused.received and extra(api.provider.last) == SENT
    assert TOKEN not in f"{refused.headers} {refused.received}"


def test_beta_features_are_added_to_the_agents(api, protocol):
    api.controller.credentials().set("headers", "Anthropic-Beta: ours")
    api.ask("Hi", headers={"anthropic-beta": "theirs"})
    assert api.provider.last.headers["anthropic-beta"] == "ours,theirs"


def test_the_lack_of_a_workspace_names_the_remedy(api, protocol):
    api.provider.improvise = lambda request: [HttpError(
        400, "anthropic-workspace-id is required when authenticating with an identity-linked API "
        "key; send the id of the workspace this request acts in.")]
    relayed = api.post(protocol.request("Hi"))
    assert relayed.status == 403
    assert 'in the file "headers"' in json.loads(relayed.received)["error"]["message"]
    agent = api.controller.agent(token=api.token)
    assert 'in the file "headers"' in agent.start("hi").error().message
    assert len(api.provider.requests) == 2
