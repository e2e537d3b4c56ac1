"""Each failed or refused turn, and each bad token, leaves one line in the process log."""

import grpc
import pytest

from fakes.script import HttpError, Usage
from harness.http_api import protocols

PRIVATE = "the-users-private-words"


def warnings_at_exit(instance):
    instance.quit()
    assert instance.log.wait_end()
    assert PRIVATE not in instance.log.text
    return [match[1] for match in instance.log.find(r"Z warn [a-z-]+: (.*)")]


@pytest.mark.parametrize("status, kind, remedy", [
    (503, "other", "retry the turn later"), (401, "config", "check api-key"),
])
def test_a_providers_error_is_logged_without_its_words(
    controller, agent, provider, status, kind, remedy
):
    provider.reply(HttpError(status, f"Cannot take {PRIVATE}"))
    agent.start(PRIVATE, conversation="c").error()
    [line] = warnings_at_exit(controller)
    assert line.startswith('conversation "c", model "main": a turn failed with the provider\'s '
                           f"error {status} (kind {kind})")
    assert remedy in line and provider.api_key not in line


def test_a_refused_key_in_another_process_reaches_the_controllers_log(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    sandbox.job(controller).log.wait("llm-job: ready")
    provider.reply(HttpError(401, "Bad key"))
    controller.agent().start("hi").error()
    controller.log.wait("warn server: .*provider's error 401 .*check api-key")


def test_our_own_errors_are_logged_once_with_their_remedy(sandbox, provider):
    settings = {"models.0.daily_tokens": 5, "turns.timeout": 1}
    controller = sandbox.controller(provider, settings).start()
    agent = controller.agent()
    provider.hold("word " * 20, usage=Usage(input=9, output=1))
    assert agent.start(PRIVATE).error().code == 504
    assert agent.start(PRIVATE).error().code == 429
    agent.start(PRIVATE, model="absent").status()
    timeout, budget, refusal = warnings_at_exit(controller)
    assert "Tightbeam's error 504" in timeout and "raise turns.timeout" in timeout
    assert "Tightbeam's error 429" in budget and "daily_tokens" in budget
    assert refusal.startswith('conversation "default": Tightbeam refused a turn (unknown name)')


@protocols("chat")
def test_relayed_turns_and_http_tokens(api, protocol):
    api.provider.reply(HttpError(503, PRIVATE))
    assert api.post(protocol.request(PRIVATE), conversation="c").status == 503
    wrong = {"authorization": f"Bearer {PRIVATE}"}
    assert api.post(protocol.request("hi"), headers=wrong).status == 401
    failed, token = warnings_at_exit(api.controller)
    assert failed.startswith('conversation "c", model "main": ') and "error 503" in failed
    assert "401" in token and "grpc.token_file" in token


def test_a_flood_of_bad_tokens_is_counted_and_hides_nothing_else(sandbox, provider):
    controller = sandbox.controller(provider, {"grpc.token_file": "token"})
    (controller.dir / "token").write_text("t" * 32)
    stranger = controller.start().agent(token=PRIVATE)
    for _ in range(25):
        assert stranger.start("hi").status().code() == grpc.StatusCode.UNAUTHENTICATED
    provider.reply(HttpError(503, "Busy"))
    controller.agent(token="t" * 32).start("hi").error()
    lines = warnings_at_exit(controller)
    assert len([line for line in lines if "grpc.token_file" in line]) == 10
    assert "error 503" in lines[10]
    assert lines[11:] == ["left out 15 more lines about gRPC calls with a bad token"]


def test_a_job_with_a_wrong_id(sandbox, provider):
    controller = sandbox.external_controller(provider).start()
    with pytest.raises(grpc.RpcError):
        controller.stand_in_job(job_id=PRIVATE).get_turn()
    [line] = warnings_at_exit(controller)
    assert line.startswith('refused a Job of model "main"') and "job_id_file" in line
