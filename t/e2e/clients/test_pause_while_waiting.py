"""A client that is stopped while its turns wait for something sends nothing more to a provider."""

import pytest

from fakes.script import HttpError
from harness.clients import ClientsRig
from harness.fallbacks import logged_fallbacks
from harness.sandbox import model
from harness.spending import not_near_midnight, total
from harness.waiting import becomes_true

# A dollar buys 10,000 tokens of output, and a prompt is free.
PRICES = [{"match": "*", "input": 0.0, "output": 100.0}]


@pytest.fixture(params=["command", "setting", "removal"])
def stop_ci(request):
    def stop(rig):
        if request.param == "command":
            assert rig.controller.command("client", "pause", "ci").returncode == 0
        else:
            rig.reload({"ci": {"paused": True} if request.param == "setting" else None})
    return stop


def assert_stopped(exchange):
    assert exchange.status == 403
    assert exchange.error()["message"].startswith(("this client is paused", "this client has been"))


@not_near_midnight
def test_turns_that_wait_for_the_budget(sandbox, protocol, stop_ci):
    clients = {"ci": {"daily_usd": 1.0}, "web": {}}
    rig = ClientsRig(sandbox, clients, {"models.0.prices": PRICES}).start()
    rig.provider.hold("Hel")
    first = rig.http("ci").stream(protocol.request("Hi", max_tokens=10000))
    first.read_until("Hel")
    waiting = []
    for name in "one", "two":
        body = protocol.request(name, max_tokens=9000)
        waiting.append(rig.http("ci").send(body, conversation=name))
        assert becomes_true(rig.history("ci", name).exists)
    stop_ci(rig)
    for exchange in waiting:
        assert_stopped(exchange)
    rig.http("web").ask("other")
    assert [sent.dialogue[-1][-1] for sent in rig.provider.requests] == ["Hi", "other"]
    assert becomes_true(lambda: total(rig.controller)["reserved_usd"] == 0)


def test_a_turn_that_waits_for_its_fallback(sandbox, protocol, stop_ci):
    models = [model("main", fallbacks=["spare"]), model("spare", concurrency=1)]
    rig = ClientsRig(sandbox, {"ci": {}, "web": {}}, {"models": models}).start()
    reply = rig.provider.hold("So")
    other = rig.agent("web").start("other", model="spare")
    assert other.next_delta() == "So"
    rig.provider.reply(HttpError(529, "Overloaded"))
    waiting = rig.http("ci").send(protocol.request("Hi"), conversation="c")
    history = rig.history("ci", "c")
    assert becomes_true(lambda: history.exists() and logged_fallbacks(history))
    stop_ci(rig)
    assert_stopped(waiting)
    reply.finish()
    assert other.ending().HasField("complete")
    rig.agent("web").ask("last", model="spare")
    assert [sent.dialogue[-1][-1] for sent in rig.provider.requests] == ["other", "Hi", "last"]
