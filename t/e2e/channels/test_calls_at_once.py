"""A burst of messages on a slow platform takes only a few of the Job's file descriptors."""

import resource

from fakes.discord import TYPING
from fakes.images import png
from harness import procfs
from harness.discord_rig import Rig

SIGNS_MAX = 8  # Calls at once that show that the agent is working.
OUT_OF_DESCRIPTORS = "the process has run out of file descriptors .*raise its limit, nofile"


def test_1600_slack_messages_are_answered_while_no_reaction_is(sandbox, slack):
    controller = sandbox.chat_controller(slack).start()
    controller.wait_online()
    resource.prlimit(controller.channel_job_pids()[0], resource.RLIMIT_NOFILE, (1024, 1024))
    holds = [slack.hold_next("reactions.add", stored=False) for _ in range(1600)]
    for batch in range(1, 9):  # The inbox holds 1,024 messages.
        for n in range(200):
            slack.write(slack.dm(n), "hi")
        for n in range(200):
            slack.wait_posts(slack.dm(n), batch)
        if batch == 1:
            assert slack.calls.count("reactions.add") == SIGNS_MAX
    for hold in holds:
        hold.release()
    slack.wait(lambda: slack.calls.count("reactions.remove") >= SIGNS_MAX, "removals")
    slack.wait(lambda: not any(each.reactions for each in slack.messages.values()), "removals")
    assert slack.connections < 50


def test_few_files_are_looked_up_and_fetched_at_once(slack_rig, slack):
    slack_rig.start()
    holds = [slack.hold_next("files.info", stored=True) for _ in range(40)]
    for n in range(40):
        files = [slack.shared_file(slack.file(png()))]
        slack.emit(slack.compose(slack.dm(n), "", subtype="file_share", files=files)[0])
    holds[3].wait_arrived()
    slack.write(slack.dm(40), "no file")
    slack.wait_posts(slack.dm(40), 1)
    assert slack.calls.count("files.info") == 4
    for hold in holds:
        hold.release()
    for n in range(40):
        slack.wait_posts(slack.dm(n), 1)
    assert slack.connections < 30


def test_discord_chats_are_answered_while_no_typing_indicator_is(sandbox):
    discord = Rig(sandbox).start().discord
    holds = [discord.hold_next(TYPING) for _ in range(30)]
    for n in range(30):
        discord.write(discord.dm(n), "hi")
    for n in range(30):
        discord.wait_posts(discord.dm(n), 1)
    holds[SIGNS_MAX - 1].wait_arrived()
    assert len(discord.answered(TYPING)) == SIGNS_MAX


def test_a_job_with_no_descriptors_says_so_and_keeps_its_socket(slack_rig, slack, provider):
    slack_rig.start()
    log, reply = slack_rig.controller.log, provider.hold()
    # This call keeps the one open connection busy, so the post needs another.
    hold = slack.hold_next("reactions.add", stored=True)
    slack.write(slack.dm(), "hi")
    reply.wait_request()
    hold.wait_arrived()
    with procfs.out_of_descriptors(slack_rig.controller.channel_job_pids()[0]):
        log.wait(f"warn channel-job: {OUT_OF_DESCRIPTORS}")
        reply.finish("late")
        log.wait(f"a reply must wait for .*{OUT_OF_DESCRIPTORS}")
    hold.release()
    assert slack.wait_posts(slack.dm(), 1) == ["late"]
    assert not log.find("bot-token") and len(slack.sockets.greeted) == 1
