"""GetTurn and StreamTurnResult, with the test in the place of the Job."""

import re

import pytest
from grpc import FutureTimeoutError, StatusCode

from harness.contract import blocks, pb, text_of, tool


@pytest.fixture
def controller(sandbox):
    settings = {"models.0.provider": "openai", "models.0.model": "gpt-4o", "models.0.max_tokens": 9}
    return sandbox.external_controller(changes=settings, models=("main", "other")).start()


@pytest.fixture
def job(controller):
    return controller.stand_in_job()


@pytest.fixture
def streaming(agent, job):
    """A turn in mid-stream, and the call that feeds it."""
    turn = agent.start("hi")
    result = job.claim(job.get_turn().turn_id)
    result.delta("Hel")
    assert turn.next_delta() == "Hel"
    return turn, result


def test_an_assignment_holds_the_whole_history_and_the_models_settings(controller, agent, job):
    turn = agent.start("one", system="Be brief", tools=[tool()])
    first = job.answer("Hello")
    assert turn.text() == "Hello"

    turn = agent.start("two")
    second = job.answer("Again")
    assert turn.text() == "Again"
    assert [(m.role, text_of(m)) for m in second.messages] == [
        ("user", "one"), ("assistant", "Hello"), ("user", "two"),
    ]
    assert (second.system, [t.name for t in second.tools]) == ("Be brief", ["bash"])
    assert second.model_config == pb.ModelConfig(provider="openai", model="gpt-4o", max_tokens=9)

    assert first.turn_id != second.turn_id and re.fullmatch("[0-9a-f]{32}", first.turn_id)
    written = controller.log.text + controller.history().path.read_text()
    assert first.turn_id not in written and controller.job_id() not in written


def test_provider_state_goes_back_to_the_job_and_never_to_the_agent(controller, agent, job):
    turn = agent.start("one")
    result = job.claim(job.get_turn().turn_id)
    state = '{"signature":"abc"}'
    result.send(complete={
        "stop_reason": pb.END_TURN, "content": blocks("Hello"), "provider_state_json": state,
    })
    assert turn.complete().provider_state_json == ""
    result.close()

    turn = controller.restart().start("two")
    assert controller.stand_in_job().answer("Again").messages[1].provider_state_json == state


def test_a_job_id_is_bound_to_its_model(controller, agent, job):
    turn = agent.start("hi")
    right = controller.job_id()
    for job_id in ("", "0" * 32, right[:-1], right + "0", controller.job_id("other")):
        denied = controller.stand_in_job(job_id=job_id).ask_for_turn()
        assert denied.code() == StatusCode.PERMISSION_DENIED
    unknown = controller.stand_in_job("absent", job_id=right).ask_for_turn()
    assert unknown.code() == StatusCode.PERMISSION_DENIED
    job.answer("Hello")
    assert turn.text() == "Hello"


def test_a_result_needs_the_id_of_an_unclaimed_turn(agent, job):
    turn = agent.start("hi")
    turn_id = job.get_turn().turn_id
    for wrong in (None, "0" * 32, turn_id[:-1]):
        assert job.claim(wrong).complete("forged") == StatusCode.FAILED_PRECONDITION

    result = job.claim(turn_id)
    result.delta("Hel")
    turn.next_delta()
    assert job.claim(turn_id).complete("forged") == StatusCode.FAILED_PRECONDITION
    assert result.complete("Hello") == StatusCode.OK
    assert turn.text() == "Hello"
    assert job.claim(turn_id).complete("forged") == StatusCode.FAILED_PRECONDITION


def test_an_unclaimed_turn_is_assigned_again_under_a_new_id(controller, agent, job):
    controller.reload({"turns.claim_timeout": 0.1})
    turn = agent.start("hi")
    lost = job.get_turn()
    controller.reload({"turns.claim_timeout": None})
    again = job.get_turn()
    assert again.turn_id != lost.turn_id and again.messages == lost.messages

    assert job.claim(lost.turn_id).complete("late") == StatusCode.FAILED_PRECONDITION
    job.claim(again.turn_id).complete("Hello")
    assert turn.text() == "Hello"


def test_a_get_turn_that_ran_out_takes_no_turn_with_it(agent, job):
    assert job.ask_for_turn(timeout=0.05).code() == StatusCode.DEADLINE_EXCEEDED
    turn = agent.start("hi")
    job.answer("Hello")
    assert turn.text() == "Hello"


def test_an_agent_that_hangs_up_ends_the_result_call(streaming):
    turn, result = streaming
    turn.hang_up()
    assert result.call.code() == StatusCode.CANCELLED


@pytest.mark.parametrize("ending", ["close", "cancel", "no stop reason", "bad call"])
def test_a_result_that_ends_badly_is_an_error(agent, job, streaming, ending):
    turn, result = streaming
    if ending == "cancel":
        result.call.cancel()
    elif ending == "no stop reason":
        result.send(complete={"content": blocks("Hel")})
    elif ending == "bad call":
        call = {"id": "t1", "name": "bash", "input_json": "{"}
        result.send(complete={"stop_reason": pb.TOOL_USE, "tool_calls": [call]})
    result.close()
    assert turn.error().code == 502

    turn = agent.start()
    assert len(job.answer("Hello").messages) == 1
    assert turn.text() == "Hello"


def test_a_jobs_error_reaches_the_agent_as_it_is_and_nothing_follows(controller, streaming):
    turn, result = streaming
    error = pb.TurnError(code=429, message="Slow down", retry_after_ms=1500)
    result.send(error=error)
    result.delta("lo")
    result.complete("Hello")
    assert turn.error() == error
    assert controller.history().outline() == ["turn", "user", "failed"]


def test_a_job_that_falls_silent_fails_the_turn(controller, agent, job):
    controller.reload({"models.0.stall_timeout": 0.1})
    turn = agent.start("hi")
    result = job.claim(job.get_turn().turn_id)
    assert turn.error().code == 504
    assert result.call.code() != StatusCode.DEADLINE_EXCEEDED


def test_the_originals_job_gets_one_turn_at_a_time_with_no_claim_timer(controller, agent):
    controller.reload({"turns.claim_timeout": 0.05})
    original = controller.stand_in_job(capacity=0)
    first = agent.start("one")
    assert text_of(original.get_turn().messages[0]) == "one"

    second = agent.start("two", conversation="second")
    twin = controller.stand_in_job(capacity=0)
    poll = twin.ask_for_turn()
    with pytest.raises(FutureTimeoutError):
        poll.result(timeout=0.3)
    assert original.claim(None).complete("1") == StatusCode.OK
    assert text_of(poll.result().messages[0]) == "two"
    assert twin.claim(None).complete("2") == StatusCode.OK
    assert (first.text(), second.text()) == ("1", "2")


def test_a_turn_that_the_originals_job_passes_over_fails_at_once(controller, agent):
    original = controller.stand_in_job(capacity=0)
    passed_over = agent.start("one")
    original.get_turn()
    second = agent.start("two", conversation="second")

    assert text_of(original.get_turn().messages[0]) == "two"
    error = passed_over.error()
    assert (error.code, error.origin) == (502, pb.TurnError.TIGHTBEAM)
    assert "asked for another turn without answering this one" in error.message
    assert original.claim(None).complete("2") == StatusCode.OK
    assert second.text() == "2"


@pytest.mark.parametrize("origin", ["ORIGIN_UNSPECIFIED", "TIGHTBEAM", "PROVIDER"])
def test_the_origin_of_a_jobs_error_reaches_the_agent(streaming, origin):
    turn, result = streaming
    result.send(error={"code": 507, "message": "full", "origin": origin})
    assert turn.error().origin == pb.TurnError.Origin.Value(origin)
    result.close()


def test_no_other_connection_can_answer_for_the_originals_job(controller, agent):
    original = controller.stand_in_job(capacity=0)
    turn = agent.start("hi")
    original.get_turn()
    stranger = controller.stand_in_job(job_id="")
    assert stranger.claim(None).complete("forged") == StatusCode.FAILED_PRECONDITION
    original.claim(None).complete("Hello")
    assert turn.text() == "Hello"


def test_on_a_unix_socket_no_result_is_taken_without_an_id(sandbox):
    controller = sandbox.external_controller(changes={"grpc.listen": "unix:grpc.sock"}).start()
    job = controller.stand_in_job(capacity=0)
    turn = controller.agent().start("hi")
    turn_id = job.get_turn().turn_id
    assert job.claim(None).complete("anybody's") == StatusCode.FAILED_PRECONDITION
    job.claim(turn_id).complete("Hello")
    assert turn.text() == "Hello"
