"""Images that a sender announces, and then writes as frames of their own."""

import pytest

from fakes import images
from harness.socket_client import file_incoming, framed, image, text

MIB = 1 << 20
PNG = images.png()


def test_each_type_keeps_its_place_and_is_labelled_by_its_bytes(daemon, runtime):
    sender = daemon.sender()
    files = {"jpeg": images.JPEG, "gif": images.GIF, "webp": images.WEBP}
    announced = [file_incoming(len(data), "IMAGE/PNG") for data in files.values()]
    response = sender.announce([announced[0], text("and"), image(PNG, "image/gif"), *announced[1:]])
    assert response["result"] == {"status": "delivered"}
    for data in files.values():
        sender.write(data)
    first, *rest = [image(data, f"image/{kind}") for kind, data in files.items()]
    assert runtime.human_message() == [first, text("and"), image(PNG), *rest]


def test_bad_announcements_are_refused_before_any_file_is_read(daemon, runtime):
    sender = daemon.sender()
    for block, cause in [
        (file_incoming(9, "application/zip"), "content[1]: unsupported file type"),
        (file_incoming(9, None), "content[1]: unsupported file type"),
        (file_incoming(12 * MIB), "too large"),
        (file_incoming(1 << 62), "too large"),
        *[(file_incoming(size), "content[1]: size must") for size in (0, -1, 1.5, "9", None)],
        (image(b"no picture"), "content[1]: the bytes are not"),
    ]:
        error = sender.announce([file_incoming(len(PNG)), block])["error"]
        assert error["code"] == -32602 and cause in error["message"], block
    assert sender.send("Hi") == "delivered"
    assert runtime.human_message() == [text("Hi")]


def test_the_largest_image_fits_the_runtimes_frame(daemon, runtime):
    large = PNG.ljust(11 * MIB, b"\0")
    assert daemon.sender().send("Look", ("image/png", large)) == "delivered"
    content = runtime.human_message()
    assert content[1] == image(large)
    assert len(framed({"params": {"content": content}})) < 16 * MIB


def test_bytes_that_are_no_image_end_that_message_only(daemon, runtime):
    sender = daemon.sender()
    sender.send("Lost", ("image/png", b"no picture"), ("image/png", PNG))
    assert "content[1]: the bytes are not" in sender.reply().error["message"]
    assert sender.send("Kept") == "delivered"
    assert runtime.human_message() == [text("Kept")]


@pytest.mark.parametrize("data", [PNG[:-1], PNG + b"\0", b""], ids=["short", "long", "empty"])
def test_a_frame_of_the_wrong_size_ends_that_connection_only(daemon, runtime, data):
    sender = daemon.sender()
    sender.announce([file_incoming(len(PNG))])
    sender.write(data)
    (frame,) = sender.read_to_end()
    sizes = f"has {len(data)} bytes, but its size was given as {len(PNG)}"
    assert sizes in frame["params"]["message"]
    assert daemon.exchange(runtime) == "OK\n"


def test_a_sender_that_leaves_in_mid_file_sends_nothing(daemon, runtime):
    sender = daemon.sender()
    sender.announce([file_incoming(len(PNG))])
    sender.socket.sendall(framed(PNG)[:-1])
    sender.close()
    assert daemon.exchange(runtime) == "OK\n"


def test_a_stalled_upload_lets_others_pass_and_then_joins_the_end(daemon, runtime):
    slow = daemon.sender()
    slow.announce([file_incoming(len(PNG))])
    quick = daemon.sent("Quick", "queued")
    quick.wait_delivered()
    slow.write(PNG)
    runtime.answer(), runtime.answer()
    assert quick.answer() == slow.answer() == "OK\n"
    assert daemon.history().texts() == ["Quick", "OK", "", "OK"]


def test_an_upload_whose_runtime_left_is_never_delivered(daemon, runtime):
    sender = daemon.sender()
    sender.announce([file_incoming(len(PNG))])
    runtime.close()
    daemon.log.wait("the runtime has disconnected")
    successor = daemon.runtime()
    sender.write(PNG)
    assert sender.reply().error == {"message": "agent disconnected"}
    assert daemon.exchange(successor) == "OK\n"


def test_announced_files_count_towards_the_inboxs_size(daemon, runtime):
    responses = [daemon.sender().announce([file_incoming(11 * MIB)]) for _ in range(18)]
    assert ["result" in response for response in responses] == [True] * 17 + [False]
    assert responses[-1]["error"]["code"] == -32001
