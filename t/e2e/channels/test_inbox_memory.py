"""Large messages wait on disk, so the inbox may hold more than any process has memory for."""

import base64
import json

import pytest

from fakes.images import png
from fakes.slack import FakeSlack
from harness import procfs
from harness.channels import inbox, inbox_refusing, inbox_size, write_inbox
from harness.contract import pb, text_of
from harness.stand_in_channel import connect, controller_with_channel
from harness.waiting import becomes_true

MIB = 2**20
PHOTOS = 47
LIMIT = {"max_memory_mib": 96}  # Less than half of the photos.


def photo(number, size=4 * MIB):
    return png(3, 2).ljust(size, bytes([number]))


def block(data):
    return pb.ContentBlock(image={"media_type": "image/png", "data": data})


def inbox_path(controller):
    return controller.dir / "log/inbox.jsonl"


def subscribe(controller, **fields):
    agent = controller.agent()
    return agent.method("Subscribe")(pb.SubscribeRequest(**fields), timeout=agent.deadline)


def peak(controller, role):
    return procfs.peak_memory(controller.worker_pid(role))


def write_as_released(controller, contents):
    """Version 1.0.0 kept all of this in memory."""
    def line(number, content):
        value = {"time": 1, "channel": "chat", "chat": f"D{number}", "message_id": "1",
                 "sender": "U1", "content": content}
        return json.dumps({"v": 1, "changes": [[f"message/{number:032x}", value]]}) + "\n"

    write_inbox(controller, (line(*each) for each in enumerate(contents)))


def stored(data):
    return [{"type": "image", "media_type": "image/png", "data": base64.b64encode(data).decode()}]


def test_an_inbox_larger_than_the_limit_loads_and_is_delivered(sandbox):
    controller = controller_with_channel(sandbox, LIMIT)
    write_as_released(controller, (stored(photo(number)) for number in range(PHOTOS)))
    channel = connect(controller.start())
    channel.write("The first write rewrites the file.", chat="other")
    messages = subscribe(controller, conversations=True)
    photos = []
    for _ in range(PHOTOS + 1):
        message = next(messages)
        data = message.content[0].image.data
        if data:
            assert data == photo(data[-1])
            photos.append(data[-1])
            channel.write("!stop", chat=f"D{data[-1]}")
    assert photos == list(range(PHOTOS))
    assert peak(controller, "log") < 40 * MIB
    assert peak(controller, "server") < 96 * MIB


def test_photos_from_slack_pass_through_a_small_job_and_wait_on_disk(sandbox):
    slack = sandbox.platform(FakeSlack())
    controller = sandbox.chat_controller(slack, None, LIMIT, target_model=None).start()
    controller.wait_online()
    controller.log.allow("warn channel-job: too much waits")
    file = slack.file(photo(0))
    for number in range(PHOTOS):
        slack.write(slack.dm(number % 5), str(number))
        for event in slack.compose(slack.dm(number % 5), "", subtype="file_share", files=[file]):
            slack.emit(event)
    assert becomes_true(lambda: inbox_size(controller) > PHOTOS * 4 * MIB * 4 // 3)
    job = procfs.peak_memory(controller.channel_job_pids()[0])
    assert max(job, peak(controller, "server")) < 56 * MIB
    assert peak(controller, "log") < 40 * MIB


@pytest.mark.parametrize("event", [
    "the log worker is killed", pytest.param("the file is removed", marks=pytest.mark.files_only),
    "a restart",
])
def test_content_on_disk_outlasts(sandbox, event):
    controller = controller_with_channel(sandbox).start()
    channel = connect(controller)
    channel.write("Look", block(photo(1, MIB)))
    if event == "the log worker is killed":
        controller.kill(controller.worker_pid("log"))
        if controller.database:  # The lock on the channels has gone with the worker.
            channel.status()
            channel = connect(controller)
    elif event == "the file is removed":
        inbox_path(controller).unlink()
    channel.write("and then")
    if event == "a restart":
        controller.quit()
        connect(controller.start())
    message = next(subscribe(controller))
    assert message.content[0].text.text == "Look"
    assert message.content[1].image.data == photo(1, MIB)


def test_content_that_cannot_be_read_holds_up_nothing_and_stays_in_the_file(sandbox):
    controller = controller_with_channel(sandbox)
    broken = [{"type": "image", "media_type": "image/png", "data": "?" * 9000}]
    write_as_released(controller, [broken, [{"type": "text", "text": "x" * 9000}]])
    connect(controller.start())
    controller.log.allow("error server: .*inbox.*: message/0+ cannot be used: .* not base64")
    assert text_of(next(subscribe(controller))) == "x" * 9000
    controller.log.wait("cannot be used")
    assert "?" * 9000 in str(inbox(controller))


def test_a_job_is_made_to_wait_while_the_disk_takes_nothing(sandbox):
    controller = controller_with_channel(sandbox, LIMIT).start()
    channel = connect(controller)
    channel.write("first")
    with inbox_refusing(controller):
        for number in range(20):
            channel.send(user_message={"content": [block(photo(number))], "sender": "U1",
                                       "chat": f"D{number}", "message_id": "photo"})
        channel.send(status={"error": "all are sent"})
        controller.log.allow("all are sent")
        controller.log.wait("all are sent")
        controller.log.wait("a large message waits in its Job")
    channel.take("ack", chat="D1", message_id="photo")
    # The file's size would not do: a write that failed is sent again, and may be there twice.
    assert len(inbox(controller, "message/")) <= 5
    channel.write(block(photo(19)), chat="D19", message_id="photo")
    assert peak(controller, "server") < 96 * MIB
