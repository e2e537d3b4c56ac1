"""SIGKILL or SIGSTOP for any process, under load.

TB_TEST_KILLS sets how many, and TB_TEST_SEED which.
"""

import os

from harness.http_api import HttpApi, every_protocol
from harness.http_kill_loop import HttpKillLoop, number_the_calls
from harness.kill_loop import HANG_TIMEOUT, KillLoop, number_the_answers

KILLS = int(os.environ.get("TB_TEST_KILLS", 25))
KILLS_PER_PROTOCOL = int(os.environ.get("TB_TEST_KILLS", 12))
SEED = int(os.environ.get("TB_TEST_SEED", 0))
SETTINGS = {"log_level": "info", "hang_timeout": HANG_TIMEOUT}


def kill_and_judge(loop, count):
    with loop.load():
        for _ in range(count):
            loop.fault()
    loop.judge()
    print(f"seed {SEED}: {loop.turns} turns, {loop.retries} retries, kills {dict(loop.kills)}, "
          f"stops {dict(loop.stops)}")


def test_every_answer_that_was_seen_is_in_the_log_once(sandbox, provider):
    number_the_answers(provider)
    kill_and_judge(KillLoop(sandbox.controller(provider, SETTINGS), SEED), KILLS)


@every_protocol
def test_every_relayed_answer_and_call_that_was_seen_is_in_the_log(sandbox, protocol):
    api = HttpApi(sandbox, protocol, SETTINGS)
    number_the_calls(api.provider)
    kill_and_judge(HttpKillLoop(api, SEED), KILLS_PER_PROTOCOL)
