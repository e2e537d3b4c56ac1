"""Erases conversations, and searches every byte of a history for what should be gone."""

import datetime
import json
import re
from pathlib import Path
from typing import Any

from .history import FIRST_PREV, History, line_hash
from .instance import Instance
from .postgres import Database
from .process import run

# No word of these is one that a history's own files use.
SECRET = 'Zebrafinch "Quokka"\nGrüßwort\\Xylophone'
ANSWER = "Marmalade Übelkrähe"
OTHERS = "Pelican Harpsichord"


def history_dir(instance: Instance) -> Path:
    return Path(instance.dir / instance.settings["history"]["dir"])


def spellings(text: str) -> set[bytes]:
    """As it is, as JSON has it once or twice escaped, and each word as an index might keep it."""
    words = re.findall(r"\w{6,}", text)
    forms = {text, *words, *(word.lower() for word in words)}
    for _ in range(2):
        forms |= {json.dumps(form, ensure_ascii=a)[1:-1] for form in forms for a in (True, False)}
    return {form.encode() for form in forms}


def _tables_with(database: Database, wanted: set[bytes]) -> set[str]:
    def has_any(table: str) -> bool:
        cells = [cell for row in database.query(f"SELECT * FROM {table}") for cell in row]
        data = b"\n".join(c if isinstance(c, bytes) else str(c).encode() for c in cells)
        return any(form in data for form in wanted)

    tables = database.query("SELECT tablename FROM pg_tables WHERE schemaname = current_schema")
    return {table for table, in tables if has_any(table)}


def files_with(instance: Instance, *texts: str) -> set[str]:
    """The files of the history, or the tables of its database, that have any of `texts`."""
    wanted = {form for text in texts for form in spellings(text)}
    if instance.database:
        return _tables_with(instance.database, wanted)
    top, found = history_dir(instance), set()
    for path in top.rglob("*"):
        try:
            data = path.read_bytes() if path.is_file() else b""
        except FileNotFoundError:
            continue
        if any(form in data for form in wanted):
            found.add(str(path.relative_to(top)))
    return found


def erase(instance: Instance, conversation: str, *options: str) -> Any:
    done = instance.command("erase", "--json", "--conversation", conversation, *options)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def assert_verifies(instance: Instance) -> None:
    done = instance.command("verify") if instance.database else run("verify", history_dir(instance))
    assert done.returncode == 0, done.stdout + done.stderr


def write_old_log(history: History, days: float, text: str = SECRET) -> None:
    """One answered turn of so many days ago."""
    time = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(days=days)
    head = {"ts": time.strftime("%Y-%m-%dT%H:%M:%S.000Z"), "v": 1, "turn": 1}
    content = [{"type": "text", "text": text}]
    records: list[dict[str, Any]] = [
        {"event": "turn", "messages": 1, "model": "main"},
        {"role": "user", "content": content},
        {"role": "assistant", "content": content, "stop_reason": "end_turn"},
    ]
    lines: list[bytes] = []
    for seq, record in enumerate(records, 1):
        link = {"seq": seq, "prev": line_hash(lines[-1]) if lines else FIRST_PREV}
        lines.append(json.dumps(head | record | link, separators=(",", ":")).encode())
    history.write(b"\n".join(lines) + b"\n")


def update_index(instance: Instance) -> None:
    """The query worker would do that by itself, but only within some seconds."""
    assert instance.command("conversations").returncode == 0
