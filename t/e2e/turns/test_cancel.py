"""An agent that hangs up cancels its turn."""

import pytest

from fakes.script import Ping
from harness import every_provider


@every_provider
@pytest.mark.parametrize("how", ["cancel", "disconnect"])
def test_hanging_up_in_mid_stream_closes_the_providers_connection(controller, provider, how):
    agent = controller.agent()
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    turn.hang_up() if how == "cancel" else agent.close()
    reply.wait_hang_up()

    assert controller.agent().ask("two") == "OK"
    assert provider.last.dialogue == [("user", "one"), ("user", "two")]
    assert [event["text"] for event in controller.history().events("cancelled")] == ["Hel"]


@every_provider
@pytest.mark.parametrize("steps", [[], [Ping()]], ids=["no headers yet", "no token yet"])
def test_hanging_up_before_the_first_token_closes_it_too(controller, agent, provider, steps):
    reply = provider.hold(*steps)
    turn = agent.start("one")
    reply.wait_request()
    turn.hang_up()
    reply.wait_hang_up()

    assert agent.ask("two") == "OK"
    assert controller.history().outline()[:3] == ["turn", "user", "cancelled"]
    assert len(controller.job_pids()) == 1


def test_what_was_cancelled_stays_out_of_the_history_after_a_restart(controller, agent, provider):
    reply = provider.hold("Hel")
    turn = agent.start("one")
    turn.next_delta()
    turn.hang_up()
    reply.wait_hang_up()
    controller.restart().ask()
    assert provider.last.dialogue == [("user", "one")]
