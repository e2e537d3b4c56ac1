"""Has a binary write a log of format 2 for each protocol, for later versions to open.

    PYTHONPATH=t:t/e2e /usr/bin/python3 t/samples/record_relayed.py t/samples/NAME

That makes history/, and for each protocol a list of the bodies that were sent, followed by one
that would continue the conversation. Never edit a sample.
"""

import json
import shutil
import sys
from pathlib import Path

from record import ODD_TEXT, checked_sandbox

from fakes.script import HttpError, Thinking, ToolCall
from harness.http_api import HttpApi
from harness.http_protocols import PROTOCOLS
from harness.waiting import becomes_true

MARK = {"cache_control": {"type": "ephemeral"}}
REPEATS = 20  # Enough for a list to copy from an earlier turn.


def write_conversation(api):
    protocol, bodies = api.protocol, []
    api.provider.strict = False

    def request(*history):
        tools = [protocol.tool() | MARK if protocol.name == "messages" else protocol.tool()]
        return protocol.request(*history, system=ODD_TEXT, tools=tools, n=10**30 + 1)

    def send(*history):
        exchange = api.stream(request(*history), conversation=protocol.name)
        bodies.append(json.loads(exchange.sent))
        return exchange

    history = ["Again"] * REPEATS
    api.provider.reply(Thinking("Use ls."), "Looking.", ToolCall("bash", {"command": "ls"}))
    answer = send(*history).answer()
    history += [*answer.messages, protocol.result(answer.calls[0], "README")]
    api.provider.reply(HttpError(400, "refused"))
    send(*history).error()
    api.provider.hold(ToolCall("bash", {"command": "pwd"}), "Never finished")
    exchange = send(*history)
    exchange.read_until("finished")
    exchange.close()
    assert becomes_true(lambda: api.history(protocol.name).events("cancelled"))
    api.provider.reply(ODD_TEXT)
    history += send(*history).answer().messages
    return [*bodies, request(*history, "Thanks")]


def main():
    sample = Path(sys.argv[1])
    conversations = sample / "history/conversations"
    conversations.mkdir(parents=True)
    for name, protocol in PROTOCOLS.items():
        with checked_sandbox() as sandbox:
            api = HttpApi(sandbox, protocol).start()
            bodies = ",\n".join(map(json.dumps, write_conversation(api)))
            shutil.copy(api.history(name).path, conversations)
        (sample / f"{name}.json").write_text(f"[{bodies}]\n")


if __name__ == "__main__":
    main()
