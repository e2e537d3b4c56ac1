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


def document(data: bytes, name: str = "report.pdf") -> Any:
    """A PDF or a text file."""
    return pb.ContentBlock(document=pb.DocumentBlock(name=name, data=data))


def options(
    tool_choice: str = "unspecified", reasoning_effort: str = "unspecified", schema: Any = None,
    **fields: Any,
) -> Any:
    """Takes the socket's form: options(tool_choice="any", schema={"type": "object"})."""
    return pb.TurnOptions(
        tool_choice=f"CHOICE_{tool_choice.upper()}",
        reasoning_effort=f"EFFORT_{reasoning_effort.upper()}",
        schema_json="" if schema is None else json.dumps(schema),
        **fields,
    )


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
