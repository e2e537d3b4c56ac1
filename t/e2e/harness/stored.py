"""A history's logs and checkpoints as someone who tampers with them sees them, in either store."""

import re
import shutil
from pathlib import Path
from typing import Union

from .history import History
from .instance import Instance
from .postgres import Database


class Rows:
    """The rows of a log, or else of the checkpoints, with the methods of their file's Path. A
    change touches only the rows that differ, and none of the sizes and hashes kept elsewhere."""

    def __init__(self, database: Database, log: str = "") -> None:
        self.database, self.log = database, log
        self._table = "lines" if log else "checkpoints"
        self._where = "log = (SELECT id FROM logs WHERE name = %s)" if log else "%s = ''"

    def _rows(self) -> list[tuple[int, bytes]]:
        return self.database.query(
            f"SELECT number, bytes FROM {self._table} WHERE {self._where} ORDER BY 1", self.log)

    def read_bytes(self) -> bytes:
        return b"".join(line for _, line in self._rows())

    def write_bytes(self, data: bytes) -> None:
        if self.log:
            self.database.query(
                "INSERT INTO logs (name) VALUES (%s) ON CONFLICT DO NOTHING", self.log)
        old, start = dict(self._rows()), 0
        lines = re.findall(b"[^\n]*\n|[^\n]+", data)
        delete = f"DELETE FROM {self._table} WHERE {self._where} AND number"
        insert = ("INSERT INTO lines SELECT id, %s, %s, %s FROM logs WHERE name = %s" if self.log
                  else "INSERT INTO checkpoints SELECT %s, %s, %s WHERE %s = ''")
        for number, line in enumerate(lines, 1):
            if old.get(number) != line:
                self.database.query(
                    f"{delete} = %s; {insert}", self.log, number, number, start, line, self.log)
            start += len(line)
        self.database.query(f"{delete} > %s", self.log, len(lines))

    def unlink(self) -> None:
        if self.log:
            self.database.query("DELETE FROM logs WHERE name = %s", self.log)
        else:
            self.database.query("DELETE FROM checkpoints")


Part = Union[Path, Rows]


class Stored:
    """`source` is a history's directory, or an instance. `verify_args` name it for `verify`."""

    def __init__(self, source: Union[Path, Instance]) -> None:
        if isinstance(source, Path):
            self.database, self.dir = None, source
            self.verify_args: list[Union[str, Path]] = [source]
        elif source.database:
            self.database = source.database
            self.verify_args = ["-c", source.config_path]
        else:
            self.database, self.dir = None, source.history().path.parent
            self.verify_args = [self.dir]

    def log(self, name: str) -> Part:
        return Rows(self.database, name) if self.database else History(self.dir, name).path

    def log_args(self, name: str) -> list[Union[str, Path]]:
        """They name one log for `repair` or `logs`."""
        if self.database:
            return [*self.verify_args, "--conversation", name]
        return [History(self.dir, name).path]

    def back_up(self, path: Path) -> None:
        """With the store's own tools, which know nothing of checkpoints."""
        if self.database:
            path.write_text(self.database.dump())
        else:
            shutil.copytree(self.dir, path)

    def restore(self, path: Path) -> None:
        if self.database:
            self.database.restore(path.read_text())
        else:
            shutil.rmtree(self.dir)
            shutil.copytree(path, self.dir)

    @property
    def checkpoints(self) -> Part:
        return Rows(self.database) if self.database else self.dir / "checkpoints.ndjson"
