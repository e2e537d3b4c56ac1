"""SIGKILL for any process, under load. TB_TEST_KILLS sets how many, and TB_TEST_SEED which."""

import os

from harness.http_api import HttpApi, protocols
from harness.http_kill_loop import HttpKillLoop, number_the_calls
from harness.kill_loop import KillLoop, number_the_answers

KILLS = int(os.environ.get("TB_TEST_KILLS", 25))
SEED = int(os.environ.get("TB_TEST_SEED", 0))


def kill_and_judge(loop):
    with loop.load():
        for _ in range(KILLS):
            loop.kill()
    loop.judge()
    print(f"seed {SEED}: {loop.turns} turns, {loop.retries} retries, kills {dict(loop.kills)}")


def test_every_answer_that_was_seen_is_in_the_log_once(sandbox, provider):
    number_the_answers(provider)
    kill_and_judge(KillLoop(sandbox.controller(provider, {"log_level": "info"}), SEED))


@protocols("messages", "responses")
def test_every_relayed_answer_and_call_that_was_seen_is_in_the_log(sandbox, protocol):
    api = HttpApi(sandbox, protocol, {"log_level": "info"})
    number_the_calls(api.provider)
    kill_and_judge(HttpKillLoop(api, SEED))
