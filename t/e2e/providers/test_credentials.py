"""The credential directory."""

import pytest

from harness import every_provider
from harness.contract import pb
from harness.sandbox import model

BAD = [
    ("api-key", None), ("api-key", " \r\n"), ("api-key", "sk-a\r\nx-injected: 1"),
    ("model", None), ("model", ""),
    ("provider", None), ("provider", "acme"),
    ("max-tokens", "many"), ("max-tokens", "0"),
    ("base-url", "file:///"),
]


@pytest.mark.parametrize("key, value", BAD)
def test_a_bad_key_reaches_agent_and_operator_by_name(controller, agent, provider, key, value):
    credentials = controller.credentials()
    credentials.set(key, value)
    error = agent.start("hi").error()
    assert (error.code, error.kind) == (500, pb.TurnError.CONFIG)
    assert key in error.message
    controller.log.expect(f"error .*{key}")
    assert provider.connections == 0

    credentials.point_at(provider)
    credentials.set("max-tokens", "100")
    assert agent.ask() == "OK"


def test_a_missing_directory_is_named(controller, agent):
    controller.reload({"models.0.secret_dir": "secrets/absent"})
    error = agent.start("hi").error()
    assert error.kind == pb.TurnError.CONFIG and "secrets/absent" in error.message
    controller.log.expect("error .*secrets/absent")


@every_provider
def test_values_are_trimmed_of_whitespace_and_a_bom(controller, agent, provider):
    credentials = controller.credentials()
    credentials.set("max-tokens", "321")
    credentials.set("base-url", provider.base_url + "/")
    for path in credentials.path.iterdir():
        path.write_bytes(b"\xef\xbb\xbf \t" + path.read_bytes() + b" \r\n")
    assert agent.ask("hi") == "OK"
    assert provider.last.max_tokens == 321


@every_provider
def test_a_rotated_key_is_used_by_the_next_turn(controller, agent, provider):
    agent.ask("one")
    provider.api_key = "sk-rotated"
    error = agent.start("two").error()
    assert (error.code, error.kind) == (provider.refusals.pop().status, pb.TurnError.CONFIG)
    controller.credentials().set("api-key", "sk-rotated")
    assert agent.ask() == "OK"
    assert len(controller.job_pids()) == 1


def test_a_directory_swapped_by_a_link_is_read_afresh(sandbox, controller, agent):
    link = controller.dir / "secrets/current"
    link.symlink_to("main")
    controller.reload({"models.0.secret_dir": "secrets/current"})
    agent.ask("one")

    other = sandbox.provider("openai")
    controller.credentials("next").point_at(other)
    link.unlink()
    link.symlink_to("next")
    agent.ask("two")
    assert len(other.last.dialogue) == 3


def test_the_directory_wins_over_the_settings_with_a_warning(controller, agent, provider):
    controller.credentials().set("max-tokens", "200")
    fields = {"provider": "openai", "model": "gpt-4o", "max_tokens": 100}
    controller.reload({"models": [model("main", **fields)]})
    agent.ask("hi")
    assert (provider.last.model, provider.last.max_tokens) == (provider.dialect.model, 200)
    for key in ("provider", "model", "max.tokens"):
        controller.log.wait(f"warn llm-job: .*{key}")


def test_one_directory_serves_several_models(controller, agent, provider):
    controller.credentials().set("model", None)
    names = ["claude-haiku-5-5", "claude-opus-5-5"]
    controller.reload({"models": [model(n, secret_dir="secrets/main", model=n) for n in names]})
    for name in names:
        agent.ask("hi", model=name)
    assert [request.model for request in provider.requests] == names
    assert not controller.log.find("warn llm-job")


def test_the_settings_cannot_choose_the_provider(controller, agent, provider):
    controller.credentials().set("provider", None)
    controller.reload({"models.0.provider": "anthropic"})
    assert agent.start("hi").error().kind == pb.TurnError.CONFIG
    controller.log.expect("error .*provider")
    assert provider.connections == 0
