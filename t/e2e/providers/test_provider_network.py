"""The way to the provider: connections, TLS, proxies, redirects and the framing of a stream."""

import pytest

from fakes.script import End, HttpError, Raw, Usage
from harness import every_provider


@pytest.fixture
def secure(sandbox, authority):
    return sandbox.provider(tls=authority)


def start_trusting(sandbox, secure, authority, env=None):
    controller = sandbox.controller(secure, env=env)
    controller.credentials().set("ca.crt", authority.ca.read_bytes())
    return controller.start()


@every_provider
def test_one_connection_serves_turn_after_turn(agent, provider):
    for text in ("one", "two", "three"):
        agent.ask(text)
    assert provider.connections == 1


def test_a_connection_that_the_provider_closed_while_idle_costs_no_turn(agent, provider):
    agent.ask("one")
    provider.drop_connections()
    assert agent.ask("two") == "OK"
    assert (provider.connections, len(provider.requests)) == (2, 2)


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(sandbox, agent, provider, status):
    elsewhere = sandbox.provider()
    provider.reply(HttpError(status, headers={"location": elsewhere.base_url + "/v1/messages"}))
    assert "redirect" in agent.start("hi").error().message
    assert elsewhere.connections == 0


def test_a_private_ca_is_trusted_only_while_the_directory_holds_it(
    sandbox, secure, authority, other_authority
):
    controller = start_trusting(sandbox, secure, authority)
    agent = controller.agent()
    agent.ask("one")
    agent.ask("two")
    assert secure.connections == 1

    for ca in (other_authority.ca.read_bytes(), None):
        controller.credentials().set("ca.crt", ca)
        assert "certificate" in agent.start("three").error().message
    assert len(secure.requests) == 2


def test_a_certificate_for_another_name_is_refused(sandbox, secure, authority):
    controller = start_trusting(sandbox, secure, authority)
    controller.credentials().set("base-url", f"https://localhost:{secure.port}")
    assert "localhost" in controller.agent().start("hi").error().message
    assert secure.connections == 1 and not secure.requests


@pytest.mark.parametrize("variable", ["HTTPS_PROXY", "https_proxy"])
def test_a_proxy_is_used_and_does_not_see_the_key(sandbox, secure, authority, variable):
    proxy = sandbox.proxy(secure)
    controller = start_trusting(sandbox, secure, authority, {variable: proxy.url})
    assert controller.agent().ask("hi") == "OK"
    assert proxy.tunnels == [f"127.0.0.1:{secure.port}"]
    assert secure.api_key.encode() not in proxy.seen


def test_no_proxy_is_obeyed(sandbox, secure, authority):
    proxy = sandbox.proxy(secure)
    env = {"HTTPS_PROXY": proxy.url, "NO_PROXY": "127.0.0.1"}
    assert start_trusting(sandbox, secure, authority, env).agent().ask("hi") == "OK"
    assert proxy.connections == 0


@every_provider
@pytest.mark.parametrize("newline", [b"\r\n", b"\r"], ids=["CRLF", "CR"])
def test_a_stream_may_be_split_anywhere(agent, provider, newline):
    stream = provider.dialect.stream({"model": "any"}, Usage())
    unknown = b': a comment\n\nevent: novelty\nretry: 5\ndata: {"type":"novelty"}\n\n'
    events = stream.start() + unknown + stream.text("é🟥") + stream.finish("end_turn")
    wire = b"\xef\xbb\xbf" + events.replace(b"\n", newline)
    provider.reply(*[Raw(bytes([byte])) for byte in wire], End())
    assert agent.ask("hi") == "é🟥"
