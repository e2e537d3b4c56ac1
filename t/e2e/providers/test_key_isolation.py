"""The key is in the Job's memory, and nowhere else."""

import pytest

from fakes.script import HttpError, StreamError
from harness import every_provider
from harness.key_search import holders
from harness.sandbox import model


@every_provider
def test_in_mid_turn_each_key_is_in_its_own_job_only(sandbox, provider):
    second = sandbox.provider(provider.name)
    controller = sandbox.controller(provider, {"models": [model("main"), model("second")]})
    controller.credentials("second").point_at(second)
    agent = controller.start().agent()
    controller.reload({})
    fakes = {"main": provider, "second": second}
    for fake in fakes.values():
        fake.hold("Hel")
    turns = [agent.start("a planted message", model=name, conversation=name) for name in fakes]
    assert [turn.next_delta() for turn in turns] == ["Hel"] * 2

    for name, fake in fakes.items():
        assert holders(controller, fake.api_key) == [f"memory of tightbeam: llm job {name}"]
    # The same search does see into the other processes and the files.
    planted = holders(controller, "a planted message")
    assert "memory of tightbeam: server worker" in planted
    assert str(controller.history("main").path) in planted


ECHOES = {
    "in an error": lambda key: HttpError(401, f"Incorrect key: {key}, yes {key}"),
    "in the stream": lambda key: StreamError(f"Incorrect key: {key}"),
    "in a page": lambda key: HttpError(502, body=f"<p>Incorrect key: {key}</p>".encode()),
    "escaped": lambda key: HttpError(
        401, body=b'{"error":{"message":"Incorrect key: \\u0073%b"}}' % key[1:].encode()
    ),
}


@every_provider
@pytest.mark.parametrize("echo", ECHOES.values(), ids=ECHOES)
def test_a_key_that_the_provider_echoes_is_blanked(controller, agent, provider, echo):
    provider.reply(echo(provider.api_key))
    message = agent.start("hi").error().message
    secret_part = provider.api_key[3:19]
    assert "Incorrect key" in message and secret_part not in message
    assert set(holders(controller, secret_part)) <= {"memory of tightbeam: llm job main"}


def test_no_part_of_a_key_survives_where_an_error_is_cut_short(agent, provider):
    for padding in range(0, len(provider.api_key), 10):
        provider.reply(HttpError(401, "x" * padding + provider.api_key * 2000))
        assert provider.api_key[:8] not in agent.start("hi").error().message


def test_the_masters_environment_is_not_handed_down(sandbox):
    controller = sandbox.controller(env={"ANTHROPIC_API_KEY": "sk-from-the-shell"}).start()
    controller.agent().ask("hi")
    master = controller.master.family()[controller.master.pid]
    assert all(place.endswith(master) for place in holders(controller, "sk-from-the-shell"))
