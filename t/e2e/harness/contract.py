"""The message classes, generated from the published .proto, and builders for the usual ones."""

import json
import runpy
import subprocess
import tempfile
from types import SimpleNamespace
from typing import Any

from . import ROOT

SERVICE = "tightbeam.v1.TightbeamController"


def _generate() -> Any:
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            ["protoc", f"-I{ROOT}/proto", f"--python_out={out}", "tightbeam/v1/tightbeam.proto"],
            check=True,
        )
        return SimpleNamespace(**runpy.run_path(f"{out}/tightbeam/v1/tightbeam_pb2.py"))


pb = _generate()


def image(data: bytes, media_type: str = "image/png") -> Any:
    return pb.ContentBlock(image=pb.ImageBlock(media_type=media_type, data=data))


def blocks(*parts: Any) -> list[Any]:
    """A string becomes a text block."""
    return [pb.ContentBlock(text={"text": p}) if isinstance(p, str) else p for p in parts]


def user(*parts: Any) -> Any:
    return pb.Message(role="user", content=blocks(*parts))


def result(call_id: str, *parts: Any, **fields: Any) -> Any:
    return pb.Message(role="tool", tool_call_id=call_id, content=blocks(*parts), **fields)


def text_of(message: Any) -> str:
    return "".join(block.text.text for block in message.content)


BASH_SCHEMA = {
    "type": "object", "properties": {"command": {"type": "string"}}, "required": ["command"],
}


def tool(name: str = "bash") -> Any:
    return pb.ToolDefinition(
        name=name, description="Runs a command", parameters_json=json.dumps(BASH_SCHEMA)
    )
