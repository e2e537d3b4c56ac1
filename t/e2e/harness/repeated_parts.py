"""What a request must repeat of the earlier ones, for the provider's cache and its reasoning."""

import itertools
import json
import re
from typing import Any

from fakes.gemini_rules import NO_SIGNATURE
from fakes.reply import Request

_SIGNED = re.compile(rb'"(?:signature|thoughtSignature|encrypted_content)": ?"([^"]{16,})"')


def signatures(body: bytes | bytearray) -> set[str]:
    """Those in a request or a response, with any encrypted reasoning."""
    return {found.decode() for found in _SIGNED.findall(body)} - {NO_SIGNATURE}


def _unmarked(request: Request) -> Any:
    def drop_mark(members: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in members.items() if key != "cache_control"}

    return json.loads(request.raw, object_hook=drop_mark)


def check_cached_prefix(requests: list[Request]) -> None:
    """Each of these requests to Anthropic is marked to its end, and the next one starts with it."""
    assert len(requests) > 1
    for request in requests:
        assert "cache_control" in request.body["messages"][-1]["content"][-1]
    for old, new in itertools.pairwise(map(_unmarked, requests)):
        assert (new["tools"], new.get("system")) == (old["tools"], old.get("system"))
        assert new["messages"][:len(old["messages"])] == old["messages"]
