"""Messages with a bot_id: a person's that came through an app, and those of bots."""

from harness.channels import wait_settled

# The profile names no user, so not even a bot's post can be told from a person's.
THROUGH_APP = {"bot_id": "B0RELAY", "app_id": "A0RELAY", "bot_profile": {"id": "B0RELAY"}}
IN_A_ROW_MAX = 25


def start(sandbox, slack, **fields):
    controller = sandbox.chat_controller(slack, **fields).start()
    controller.wait_online()
    return controller


def post(slack, chat, text, sender=None):
    for event in slack.compose(chat, f"<@{slack.bot_id}> {text}", sender, **THROUGH_APP):
        slack.emit(event)


def test_a_person_on_allow_from_is_answered_and_neither_a_bot_nor_we_are(sandbox, slack):
    controller = start(sandbox, slack, allow_from=[slack.user(), slack.bot_id])
    for chat in (slack.dm(), slack.room()):
        for sender in (slack.bot_id, slack.other_bot_id, slack.user(1)):
            post(slack, chat, "ignored", sender)
        post(slack, chat, "heard")
        slack.wait_posts(chat, 1)
        slack.wait_acked()
        wait_settled(controller)
        assert slack.posts(chat) == ["heard"]


def test_without_allow_from_no_post_of_an_app_is_answered(sandbox, slack):
    start(sandbox, slack)
    post(slack, slack.dm(), "ignored")
    slack.write(slack.dm(), "typed")
    assert slack.wait_posts(slack.dm(), 1) == ["typed"]


def test_an_app_that_answers_each_reply_is_stopped_until_the_person_types(sandbox, slack):
    controller = start(sandbox, slack, allow_from=[slack.user()])
    room = slack.room()
    for count in range(IN_A_ROW_MAX + 2):
        slack.wait_posts(room, min(count, IN_A_ROW_MAX))
        post(slack, room, "loop")
    controller.log.wait(f"warn channel-job: {slack.user()} has posted 25 messages in a row")
    slack.write(room, "typed")
    post(slack, room, "again")
    assert slack.wait_posts(room, IN_A_ROW_MAX + 2) == ["loop"] * IN_A_ROW_MAX + ["typed", "again"]
