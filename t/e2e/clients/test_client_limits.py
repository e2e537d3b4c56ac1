"""requests_per_minute and concurrency, and each client's figures."""

import grpc
import pytest

from fakes.script import HttpError
from harness.clients import ClientsRig
from harness.figures import metrics, status
from harness.http_api import protocols
from harness.waiting import becomes_true


def refusal(rig, client):
    return rig.agent(client).start("Hi", conversation="other").status()


@protocols("messages", "chat", "responses", "gemini")
def test_both_front_ends_count_towards_the_rate(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {"requests_per_minute": 2}, "web": {}}, protocol=protocol)
    rig.start().agent("ci").ask("Hi")
    rig.http("ci").ask("Hi")
    refused = rig.http("ci").post(protocol.request("Hi"))
    assert refused.status == 429 and 30 < int(refused.headers["retry-after"]) <= 60
    assert "requests_per_minute" in refused.error()["message"]
    error = refusal(rig, "ci")
    assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert 30 < int(dict(error.trailing_metadata())["retry-after"]) <= 60
    assert rig.agent("web").ask("Hi") == "OK" and len(rig.provider.requests) == 3

    # The reload forgets nothing, and the refused requests have not counted.
    rig.reload({"ci": {"requests_per_minute": 3}})
    assert rig.agent("ci").ask("Hi") == "OK"
    assert "requests_per_minute" in refusal(rig, "ci").details()
    assert rig.figures("ci")["refusals"]["over_rate"] == 3


def test_concurrency_counts_the_open_turns_of_both_front_ends(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {"concurrency": 2}, "web": {}}).start()
    turn, reply = rig.held_turn("ci", "one")
    held = rig.provider.hold("So")
    rig.http("ci").stream(protocol.request("Hi"))
    held.wait_request()
    refused = rig.http("ci").post(protocol.request("Hi"))
    assert refused.status == 429 and refused.headers["retry-after"] == "2"
    error = refusal(rig, "ci")
    assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and "concurrency" in error.details()
    assert rig.agent("web").ask("Hi") == "OK" and rig.figures("ci")["turns"]["open"] == 2
    reply.finish()
    turn.complete()
    assert rig.agent("ci").ask("Hi") == "OK"


@pytest.mark.parametrize("setting", ["requests_per_minute", "concurrency"])
def test_a_limit_of_zero_is_not_worth_a_retry(sandbox, protocol, setting):
    rig = ClientsRig(sandbox, {"ci": {setting: 0}}).start()
    refused = rig.http("ci").post(protocol.request("Hi"))
    assert refused.status == 403 and f"{setting} is 0" in refused.error()["message"]
    assert refusal(rig, "ci").code() == grpc.StatusCode.PERMISSION_DENIED


def test_the_process_log_says_whose_turn_was_refused(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {"paused": True}, "ann": {"paused": True}}).start()
    assert rig.http("ci").post(b"{").status == 400
    assert rig.http("web").post(protocol.request("Hi")).status == 403
    refusal(rig, "ann")
    for client in "ci", "web", "ann":
        rig.controller.log.wait(f'client "{client}": Tightbeam refused a turn')


def test_the_figures_of_each_client(sandbox, protocol):
    rig = ClientsRig(sandbox, {"ci": {}, "web": {"paused": True}},
                     {"metrics.listen": sandbox.free_address()}).start()
    rig.agent("ci").ask("Hi")
    rig.http("ci").ask("Hi")
    rig.provider.reply(HttpError(400))
    rig.agent("ci").start("Hi", conversation="bad").error()
    rig.held_turn("ci", "left")[0].hang_up()
    assert becomes_true(lambda: rig.figures("ci")["turns"]["open"] == 0)
    rig.held_turn("ci", "open")
    rig.agent("ci").start("Hi", conversation="no name").status()
    assert rig.http("ci").post(b"{").status == 400
    assert rig.http("web").post(protocol.request("Hi")).status == 403
    refusal(rig, "web")
    refusal(rig, "default")
    assert rig.http("default").get("/v1/models").status == 401

    assert rig.figures("ci")["turns"] == {"open": 1, "completed": 2, "failed": 1, "cancelled": 1}
    assert status(rig.controller)["bad_tokens"] == 2
    page = metrics(rig.controller)
    assert page["bad_tokens_total"] == 2
    assert {name: value for name, value in page.items() if value and name.startswith(
        ("client_paused", "client_open_turns", "client_turns", "client_refusals"))} == {
        "client_paused{client=web}": 1,
        "client_open_turns{client=ci}": 1,
        "client_turns_total{client=ci,outcome=completed}": 2,
        "client_turns_total{client=ci,outcome=failed}": 1,
        "client_turns_total{client=ci,outcome=cancelled}": 1,
        "client_refusals_total{client=ci,reason=invalid}": 2,
        "client_refusals_total{client=web,reason=paused}": 2,
    }
    shown = rig.controller.command("status")
    assert shown.returncode == 0
    rows = [line.split() for line in shown.stdout.splitlines()]
    assert ["ci", "0", "1", "2", "1", "1", "0", "0"] in rows
