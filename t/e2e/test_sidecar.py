"""A person's message, from the sender through the runtime and the model, and back."""

from harness.daemon import Daemon
from harness.sandbox import Sandbox


def test_a_file_gives_the_same_daemon(sandbox: Sandbox) -> None:
    daemon: Daemon
    for changes in (None, {}):
        daemon = sandbox.daemon(changes=changes).start()
        runtime, sender = daemon.runtime(), daemon.sender()
        assert sender.send("Hello") == "delivered"
        reply = runtime.answer()
        assert sender.answer() == reply.text + "\n"
        assert daemon.history().texts() == ["Hello", reply.text]
