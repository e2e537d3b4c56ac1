"""Each failure gives the agent one clear error, is not retried, and the next turn works."""

import pytest

from fakes.script import Cut, End, HttpError, Ping, Raw, StreamError, ToolCall
from harness import every_provider
from harness.contract import pb


@pytest.fixture
def failure(controller, agent, provider):
    """Reads a turn's error, and checks what every failure must leave behind."""

    def read(turn):
        error = turn.error()
        assert len(provider.requests) == 1
        logged = controller.history().records()[-1]
        assert (logged["event"], logged["code"]) == ("failed", error.code)
        assert logged["message"] == error.message != ""
        assert logged.get("text", "") == turn.streamed

        assert agent.ask() == "OK"
        assert provider.last.dialogue == [("user", "hi")]
        return error

    return read


@every_provider
@pytest.mark.parametrize("status, kind", [(401, "CONFIG"), (404, "CONFIG"), (503, "OTHER")])
def test_an_http_error_is_passed_on(agent, provider, failure, status, kind):
    provider.reply(HttpError(status, "the provider's own words"))
    error = failure(agent.start("hi"))
    assert (error.code, pb.TurnError.Kind.Name(error.kind)) == (status, kind)
    assert "the provider's own words" in error.message


@every_provider
@pytest.mark.parametrize("headers, delay", [
    ({"retry-after": "7"}, 7000),
    ({"retry-after": "2", "retry-after-ms": "1500"}, 1500),
])
def test_a_rate_limit_comes_with_its_delay(agent, provider, failure, headers, delay):
    provider.reply(HttpError(429, "Slow down", headers))
    error = failure(agent.start("hi"))
    assert (error.code, error.retry_after_ms) == (429, delay)


@every_provider
@pytest.mark.parametrize("status, words", [(507, "Insufficient storage"), (500, "needs --jinja")])
def test_a_status_that_we_use_too_is_still_the_providers(agent, provider, failure, status, words):
    provider.reply(HttpError(status, words))
    error = failure(agent.start("hi"))
    assert (error.code, error.origin) == (status, pb.TurnError.PROVIDER)


def test_a_credential_that_the_job_cannot_read_is_our_error(controller, agent):
    controller.reload({"models.0.secret_dir": "secrets/absent"})
    error = agent.start("hi").error()
    assert (error.code, error.origin) == (500, pb.TurnError.TIGHTBEAM)
    controller.log.expect("error .*secrets/absent")


def test_an_error_page_of_any_bytes_becomes_a_short_message(agent, provider, failure):
    page = b"<html>Bad gateway \xff\x00\x1b" + b"x" * 1_000_000
    provider.reply(HttpError(502, headers={"content-type": "text/html"}, body=page))
    error = failure(agent.start("hi"))
    assert error.code == 502 and len(error.message) <= 4096


@every_provider
@pytest.mark.parametrize("before", [[], ["Hel"]], ids=["first", "later"])
def test_an_error_inside_the_stream_is_passed_on(agent, provider, failure, before):
    provider.reply(*before, StreamError("Overloaded"))
    error = failure(agent.start("hi"))
    assert error.code >= 500 and "Overloaded" in error.message


BROKEN = {
    "no response": [Cut()],
    "cut": ["Hel", Cut()],
    "cut in a call": [ToolCall("bash", '{"comm'), Cut()],
    "no stop reason": ["Hel", End()],
    "done without a stop reason": ["Hel", Raw(b"data: [DONE]\n\n"), End()],
    "not JSON": ["Hel", Raw(b"event: content_block_delta\ndata: {]\n\n"), End()],
    "not a stream": [HttpError(200, body=b"{}")],
}


@every_provider
@pytest.mark.parametrize("steps", BROKEN.values(), ids=BROKEN)
def test_a_broken_stream_is_an_error_not_a_short_answer(agent, provider, failure, steps):
    provider.reply(*steps)
    assert failure(agent.start("hi")).code == 502


@every_provider
@pytest.mark.parametrize("steps", [[], ["Hel"]], ids=["before the response", "in mid-stream"])
def test_a_stall_is_an_error(controller, agent, provider, failure, steps):
    controller.reload({"models.0.stall_timeout": 0.3})
    reply = provider.hold(*steps)
    turn = agent.start("hi")
    reply.wait_hang_up()
    controller.reload({"models.0.stall_timeout": None})
    assert failure(turn).code == 504


def test_a_turn_that_runs_too_long_is_ended(controller, agent, provider):
    agent.ask("start the Job", conversation="other")
    controller.reload({"turns.timeout": 0.5})
    reply = provider.hold(Ping())
    error = agent.start("hi").error()
    assert error.code == 504 and "turns.timeout" in error.message
    reply.wait_hang_up()


@every_provider
def test_a_job_killed_in_mid_answer_fails_the_turn(controller, agent, provider, failure):
    provider.hold("Hel")
    turn = agent.start("hi")
    turn.next_delta()
    controller.kill(controller.job_pids()[0])
    error = failure(turn)
    assert error.code == 502 and "Job" in error.message


def test_an_unreachable_provider_is_an_error(sandbox, controller, agent, provider):
    controller.credentials().set("base-url", f"http://{sandbox.free_address()}")
    error = agent.start("hi").error()
    assert error.code == 502 and "127.0.0.1" in error.message
    controller.credentials().point_at(provider)
    assert agent.ask() == "OK"


def test_a_failure_ends_only_its_own_turn(agent, provider):
    reply = provider.hold("Hel")
    bystander = agent.start("hi", conversation="other")
    bystander.next_delta()
    provider.reply("x", Cut())
    assert agent.start("hi").error().code == 502
    reply.finish("lo")
    assert bystander.text() == "Hello"


@every_provider
def test_a_history_that_has_grown_too_long_is_reported_as_such(agent, provider):
    most = provider.dialect.window * 3 // 5
    agent.ask("word" * most)
    error = agent.start("more" * most).error()
    assert (error.code, error.kind) == (400, pb.TurnError.TOO_LONG)
    assert provider.refusals.pop().message in error.message
