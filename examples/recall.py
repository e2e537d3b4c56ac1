"""What an agent does after a restart: it shows its latest chat, and finds its open calls."""

import json
import sys
from typing import Any

import tightbeam_pb2 as pb
from client import call


def whole_text(conversation: str, item: Any) -> str:
    """A page has only the start of a long text, and a reference to all of it."""
    data = b""
    while "ref" in item and len(data) < item["bytes"]:
        request = pb.ReadContentRequest(
            conversation=conversation, ref=item["ref"], offset=len(data))
        data += call("ReadContent", request, pb.ReadContentResponse).data
    return data.decode() if data else item["text"]


def main() -> None:
    request = pb.ListConversationsRequest(limit=1)
    listed = call("ListConversations", request, pb.ListConversationsResponse).conversations
    if not listed:
        sys.exit("there is no conversation yet")
    name = listed[0].conversation
    page = call(
        "ReadConversation", pb.ReadConversationRequest(conversation=name),
        pb.ReadConversationResponse)

    open_calls: dict[str, Any] = {}
    for turn in json.loads(page.page_json)["turns"]:
        for entry in turn["entries"]:
            for block in entry.get("content", []):
                shown = whole_text(name, block) if block["type"] == "text" else block["type"]
                print(f"{entry['role']}: {shown!r}")
            # A result closes its call. A user's message or a reset leaves none open.
            open_calls.pop(entry.get("call_id"), None)
            if entry.get("role") == "user" or entry.get("event") == "reset":
                open_calls.clear()
            open_calls.update({item["id"]: item for item in entry.get("calls", [])})
    for item in open_calls.values():
        print(f"open call {item['id']!r}: {item['name']!r} {whole_text(name, item)!r}")


if __name__ == "__main__":
    main()
