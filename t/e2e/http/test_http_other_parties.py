"""What the rest of Tightbeam may do to the HTTP API: our own turns, a Job that is not ours, and a
lookup that fails."""

import secrets

import grpc
import pytest

from harness import procfs
from harness.channels import channel, wait_settled
from harness.contract import pb
from harness.figures import status
from harness.http_api import HttpApi
from harness.waiting import becomes_true

REFUSAL = "was begun over the HTTP API"


def test_a_routers_turn_is_refused_while_appends_are_under_way(api, protocol):
    assert api.ask("Hi", conversation="c").text == "OK"
    agent = api.controller.agent(token=api.token)
    with procfs.stopped(api.controller.worker_pid("log")):
        exchange = api.send(protocol.request("More"), conversation="c")
        assert becomes_true(lambda: status(api.controller)["turns"]["open"] == 1)
        mark = api.controller.log.mark()
        routers_turn = agent.start("Hi", conversation="c", agent="router")
        api.controller.wait_queued(1, "c", since=mark)
    assert REFUSAL in routers_turn.status().details()
    assert exchange.answer().text == "OK"
    api.verify("c")


def test_a_reset_is_refused_and_changes_nothing(api):
    assert api.ask("Hi", conversation="c").text == "OK"
    before = api.history("c").read()
    done = api.controller.command("reset", "--conversation", "c")
    assert done.returncode == 1 and REFUSAL in done.stderr
    assert api.history("c").read() == before
    assert api.post(api.protocol.request(), conversation="c").turn == 2


def test_a_chat_is_told_if_the_http_api_has_taken_its_conversation(sandbox, protocol, platform):
    api = HttpApi(sandbox, protocol, {"channels": [channel(platform)]})
    api.controller.credentials("chat").fill(platform.keys)
    api.start().controller.wait_online()
    platform.write(platform.dm(), "Hi")
    assert platform.wait_posts(platform.dm(), 1) == ["OK"]
    wait_settled(api.controller)
    [name] = api.conversations()
    api.controller.quit()
    api.history(name).write(b"")

    api.start().controller.wait_online()
    assert api.ask("Hi", conversation=name).text == "OK"
    platform.write(platform.dm(), "More")
    assert platform.wait_posts(platform.dm(), 2)[1] != "OK"
    api.controller.log.expect(f"warn server: .*cannot be answered: .*{REFUSAL}")
    wait_settled(api.controller)
    assert len(api.provider.requests) == 2


@pytest.mark.files_only
def test_a_lookup_that_fails_gets_503_until_the_cause_is_gone(api, protocol):
    first = api.post(protocol.request("Hi"))
    follow_up = protocol.request("Hi", *first.answer().messages, "More")
    obstacle = api.history("default").path.with_name("answers.jsonl")
    obstacle.unlink(missing_ok=True)
    obstacle.mkdir()
    refused = api.post(follow_up)
    assert refused.status == 503 and "retry-after" in refused.headers
    api.controller.log.expect("error log: cannot rebuild .*answers.jsonl")
    obstacle.rmdir()
    assert api.post(follow_up).conversation == first.conversation


@pytest.fixture
def claimed(sandbox, protocol):
    """A request, and the result stream of the Job that has it, which the test plays."""
    models = [{"name": "main", "job_id_file": "main.id"}]
    api = HttpApi(sandbox, protocol, {"launcher": "external", "models": models})
    (api.controller.dir / "main.id").write_text(secrets.token_hex(16))
    api.start()
    exchange = api.send(protocol.request())
    job = api.controller.stand_in_job(abilities=1)
    return exchange, job.claim(job.get_turn().turn_id)


def respond(result, status_code, headers):
    headers = [pb.HttpHeader(name=name, value=value) for name, value in headers.items()]
    result.send(relay_head={"status": status_code, "headers": headers})
    result.send(relay_data={"after_ending": b"{}"})
    assert result.complete("OK") == grpc.StatusCode.OK


def test_a_jobs_headers_cannot_change_the_response_around_them(claimed):
    exchange, result = claimed
    respond(result, 200, {
        "request-id": "kept", "x-split": "a\r\nx-added: b", "x-nul": "a\0b", "x space": "a",
        "": "a", "Content-Length": "1", "transfer-encoding": "chunked", "set-cookie": "a=b",
        "x-tightbeam-turn": "9", "access-control-allow-origin": "*", "x-long": "a" * 20_000,
    })
    assert (exchange.finish().status, exchange.json(), exchange.turn) == (200, {}, 1)
    assert {name for name in exchange.headers if not name.startswith("x-tightbeam-")} == {
        "request-id", "date", "content-type", "content-length", "connection",
    }


@pytest.mark.parametrize("status_code", [-1, 100, 204, 1000])
def test_a_jobs_status_that_could_have_no_body_becomes_502(claimed, status_code):
    exchange, result = claimed
    respond(result, status_code, {})
    assert exchange.status == 502
