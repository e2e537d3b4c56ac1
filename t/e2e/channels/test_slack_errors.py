"""What becomes of a reply for each kind of error that Slack has for a post."""

import pytest

from fakes.slack import Failure
from fakes.slack_rules import TEXT_MAX
from harness.channels import wait_settled

POST = "chat.postMessage"
GIVEN_UP = "a reply cannot be posted: part 1 failed 3 times .*may be in the chat all the same"
AFTER_POSTING = {
    "fatal_error": lambda slack: slack.fail_next(POST, "fatal_error"),
    "internal_error": lambda slack: slack.fail_next(POST, "internal_error", 500),
    "a gateway's timeout": lambda slack: slack.block_next(POST, 504, stored=True),
    "no JSON": lambda slack: slack.block_next(POST, 200, stored=True),
    "a cut connection": lambda slack: slack.script(POST, Failure(None, stored=True)),
}


@pytest.fixture(autouse=True)
def rig(slack_rig):
    slack_rig.start()
    return slack_rig


@pytest.mark.parametrize("fail", AFTER_POSTING.values(), ids=AFTER_POSTING)
def test_a_post_that_may_exist_is_tried_three_times_and_blocks_nothing(rig, slack, fail):
    for _ in range(3):
        fail(slack)
    first = "x" * TEXT_MAX
    rig.answer(first + "second", 4)
    rig.controller.log.wait(GIVEN_UP)
    assert rig.answer("next", 5) == [first] * 3 + ["second", "next"]


def test_failures_that_made_no_post_use_up_no_try(rig, slack):
    slack.fail_next(POST, "service_unavailable", 503)
    slack.block_next(POST, 503)
    slack.fail_next(POST, "request_timeout")
    assert rig.answer("once") == ["once"]


def test_a_rate_limit_holds_for_every_chat(rig, slack):
    slack.fail_next(POST, "ratelimited", 429, retry_after=1)
    slack.write(slack.dm(), "one")
    rig.controller.log.wait("a reply must wait for 1 s")
    slack.write(slack.dm(1), "two")
    assert [slack.wait_posts(slack.dm(n), 1) for n in (0, 1)] == [["OK"]] * 2
    assert slack.calls.count(POST) == 3


def test_a_chat_that_takes_no_post_gets_one_try(rig, slack):
    for error in ("is_archived", "restricted_action_read_only_channel", "messages_tab_disabled"):
        slack.closed[slack.dm()] = error
        slack.write(slack.dm(), "hi")
        rig.controller.log.wait(f"a reply cannot be posted: {error}")
        wait_settled(rig.controller)
        assert rig.take_refusals() == [f"{POST}: {error}"]


def test_a_chat_is_told_that_a_link_in_its_answer_may_not_be_shared(rig, slack):
    for _ in range(2):  # The block, and then the plain text.
        slack.fail_next(POST, "slack_connect_file_link_sharing_blocked")
    assert "filter blocked the answer" in rig.answer("a link")[0]
