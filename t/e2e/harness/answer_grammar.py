"""Strict readers of the three protocols' answers. Each asserts its protocol's grammar."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from .http_client import Exchange
from .http_protocols import Call, Json


@dataclass
class Read:
    text: str = ""
    reasoning: str = ""
    calls: list[Call] = field(default_factory=list)
    stop: str = ""  # end_turn, tool_use, max_tokens or refusal.
    usage: tuple[int, ...] = ()  # The whole input, the output, and the cached input.
    ids: list[str] = field(default_factory=list)  # Of the response, its items and its calls.


def _take(events: list[Json], kind: str, **members: Any) -> Json:
    event = events.pop(0)
    assert event["type"] == kind and event == event | members, (kind, members, event)
    return event


def _take_all(events: list[Json], kind: str, **members: Any) -> list[Json]:
    taken = []
    while events[0]["type"] == kind:
        taken.append(_take(events, kind, **members))
    return taken


def _join_messages(events: list[Json]) -> Json:
    message = _take(events, "message_start")["message"]
    assert message["content"] == [] and message["stop_reason"] is None
    while events[0]["type"] != "message_delta":
        index = len(message["content"])
        block = _take(events, "content_block_start", index=index)["content_block"]
        fields = {"text": {"text_delta": "text"}, "tool_use": {"input_json_delta": "partial_json"},
                  "thinking": {"thinking_delta": "thinking", "signature_delta": "signature"}}
        assert not any(block.get(name) for name in ("text", "thinking", "signature", "input"))
        for event in _take_all(events, "content_block_delta", index=index):
            name = fields[block["type"]][event["delta"]["type"]]
            block[name] = block.get(name, "") + event["delta"][name]
        _take(events, "content_block_stop", index=index)
        if block["type"] == "tool_use":
            block["input"] = json.loads(block.pop("partial_json"))
        message["content"].append(block)
    last = _take(events, "message_delta")
    _take(events, "message_stop")
    return message | last["delta"] | {"usage": last["usage"]}


def _read_messages(message: Json) -> Read:
    assert (message["type"], message["role"]) == ("message", "assistant")
    usage = message["usage"]
    cached = usage["cache_read_input_tokens"]
    whole_input = usage["input_tokens"] + usage["cache_creation_input_tokens"] + cached
    read = Read(stop=message["stop_reason"], usage=(whole_input, usage["output_tokens"], cached),
                ids=[message["id"]])
    for block in message["content"]:
        if block["type"] == "text":
            assert block["text"].strip()
            read.text += block["text"]
        elif block["type"] == "thinking":
            assert block["signature"] == "tightbeam_unsigned"
            read.reasoning += block["thinking"]
        else:
            read.calls.append(Call(block["id"], block["name"], block["input"]))
    return read


def _join_chat(events: list[Any]) -> Json:
    *chunks, usage, done = events
    events.clear()
    assert done == "[DONE]" and usage["choices"] == []
    heads = {(each["id"], each["object"], each["created"]) for each in (*chunks, usage)}
    assert heads == {(usage["id"], "chat.completion.chunk", usage["created"])}
    choices = [choice for chunk in chunks for choice in chunk["choices"]]
    assert len(choices) == len(chunks) and all(choice["index"] == 0 for choice in choices)
    *early, reason = [choice["finish_reason"] for choice in choices]
    assert not any(early) and not any(chunk.get("usage") for chunk in chunks)
    deltas = [choice["delta"] for choice in choices]
    assert [delta["role"] for delta in deltas if "role" in delta] == [deltas[0]["role"]]
    calls = [call for delta in deltas for call in delta.get("tool_calls", [])]
    assert [call["index"] for call in calls] == list(range(len(calls)))
    message = {name: "".join(delta.get(name, "") for delta in deltas)
               for name in ("role", "content", "reasoning_content")} | {"tool_calls": calls}
    return usage | {"choices": [{"message": message, "finish_reason": reason}]}


def _read_chat(body: Json) -> Read:
    [choice], usage = body["choices"], body["usage"]
    message = choice["message"]
    assert message["role"] == "assistant"
    assert usage["total_tokens"] == usage["prompt_tokens"] + usage["completion_tokens"]
    stops = {"stop": "end_turn", "tool_calls": "tool_use", "length": "max_tokens",
             "content_filter": "refusal"}
    calls = [Call(call["id"], call["function"]["name"], json.loads(call["function"]["arguments"]))
             for call in message.get("tool_calls", [])]
    counts = (usage["prompt_tokens"], usage["completion_tokens"],
              usage["prompt_tokens_details"]["cached_tokens"])
    return Read(message["content"] or "", message.get("reasoning_content", ""), calls,
                stops[choice["finish_reason"]], counts, [body["id"]])


def _join_item(events: list[Json], index: int) -> Json:
    item = _take(events, "response.output_item.added", output_index=index)["item"]
    place = {"item_id": item["id"], "output_index": index}
    if item["type"] == "function_call":
        deltas = _take_all(events, "response.function_call_arguments.delta", **place)
        whole: Json = {"arguments": item["arguments"] + "".join(each["delta"] for each in deltas)}
        _take(events, "response.function_call_arguments.done", **place, **whole)
    else:
        member, part_kind, text_kind = {
            "message": ("content", "content_part", "output_text"),
            "reasoning": ("summary", "reasoning_summary_part", "reasoning_summary_text"),
        }[item["type"]]
        place[f"{member}_index"] = 0
        assert item[member] == []
        part = _take(events, f"response.{part_kind}.added", **place)["part"]
        for event in _take_all(events, f"response.{text_kind}.delta", **place):
            part["text"] += event["delta"]
        _take(events, f"response.{text_kind}.done", **place, text=part["text"])
        _take(events, f"response.{part_kind}.done", **place, part=part)
        whole = {member: [part]}
    done = _take(events, "response.output_item.done", output_index=index)["item"]
    assert done.get("status") != "in_progress"
    assert done | {"status": None} == item | whole | {"status": None}
    return done


def _join_responses(events: list[Json]) -> Json:
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    first = _take(events, "response.created")["response"]
    assert (first["status"], first["output"]) == ("in_progress", [])
    _take(events, "response.in_progress", response=first)
    items: list[Json] = []
    while len(events) > 1:
        items.append(_join_item(events, len(items)))
    response = events[0]["response"]
    _take(events, f"response.{response['status']}")
    assert (response["id"], response["output"]) == (first["id"], items)
    return response


def _read_responses(response: Json) -> Read:
    usage = response["usage"]
    assert usage["total_tokens"] == usage["input_tokens"] + usage["output_tokens"]
    read = Read(ids=[response["id"]], usage=(
        usage["input_tokens"], usage["output_tokens"],
        usage["input_tokens_details"]["cached_tokens"]))
    for item in response["output"]:
        read.ids.append(item["id"])
        if item["type"] == "message":
            read.text += "".join(part["text"] for part in item["content"])
        elif item["type"] == "reasoning":
            assert "tightbeam_unsigned" in item["id"] and "encrypted_content" not in item
            read.reasoning += "".join(part["text"] for part in item["summary"])
        else:
            read.calls.append(Call(item["call_id"], item["name"], json.loads(item["arguments"])))
    if response["status"] == "completed":
        assert response["incomplete_details"] is None
        read.stop = "tool_use" if read.calls else "end_turn"
    else:
        stops = {"max_output_tokens": "max_tokens", "content_filter": "refusal"}
        read.stop = stops[response["incomplete_details"]["reason"]]
    return read


_READERS: Json = {
    "messages": (_join_messages, _read_messages),
    "chat": (_join_chat, _read_chat),
    "responses": (_join_responses, _read_responses),
}


def read_strictly(protocol: str, exchange: Exchange) -> Read:
    """A Chat stream must have been asked for its usage."""
    join, read = _READERS[protocol]
    assert exchange.finish().status == 200 and not exchange.was_cut, exchange.received
    if exchange.is_stream:
        for event in exchange.events:
            assert event.name == ("" if protocol == "chat" else event.data["type"])
        events = [event.data for event in exchange.events]
        answer = read(join(events))
        assert events == []
    else:
        answer = read(exchange.json())
    assert all(re.fullmatch(r"[\w-]{16,40}", call.id, re.ASCII) for call in answer.calls)
    answer.ids += [call.id for call in answer.calls]
    return answer
