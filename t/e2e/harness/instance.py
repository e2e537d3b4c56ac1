"""What a controller and a sidecar share: a configuration file, and each run of a master."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path
from typing import Any, Optional, TypeVar

from . import config, leaks
from .history import DatabaseHistory, History
from .postgres import Database
from .process import Environment, Process, run
from .process_log import ProcessLog
from .waiting import becomes_true

_Self = TypeVar("_Self", bound="Instance")


class Instance:
    def __init__(self, directory: Path, settings: config.Settings, env: Environment) -> None:
        self.dir = directory
        self.config_path = directory / "tightbeam.conf"
        self.settings = settings
        self.runs: list[Process] = []
        self.env = dict(env or {})
        self.wrapper: tuple[str, ...] = ()  # A command that runs the master.
        self.database: Optional[Database] = None  # None if the history is in files.
        self._clients: list[Any] = []
        self.configure({})

    @property
    def master(self) -> Process:
        return self.runs[-1]

    @property
    def log(self) -> ProcessLog:
        return self.master.log

    def configure(self, changes: config.Settings) -> None:
        """Rewrites the file; see config.changed."""
        self.settings = config.changed(self.settings, changes)
        self.config_path.write_text(config.render(self.settings))

    @property
    def postgres_file(self) -> Path:
        return self.dir / "postgres-connection"

    def use_database(self, database: Database, **options: Any) -> None:
        """`options` change the connection string, as `port=cable.port` does."""
        self.database = database
        self.postgres_file.write_text(database.connection_string(**options) + "\n")
        self.configure({"history.postgres_file": self.postgres_file.name})
        if "drain_delay" not in self.settings.get("grpc", {}):
            self.configure({"grpc.drain_delay": 0})  # No load balancer has to notice its end.

    def history(self, conversation: str = "default", client: str = "default") -> History:
        if self.database:
            prefix = "" if client == "default" else f"{client}/"
            return DatabaseHistory(self.database, prefix + conversation)
        top = self.dir / self.settings["history"]["dir"]
        return History(top if client == "default" else top / "clients" / client, conversation)

    def histories(self, client: str = "default") -> dict[str, History]:
        """The client's conversations, by their names."""
        if self.database:
            ids = [name.rpartition("/") for name, in self.database.query("SELECT name FROM logs")]
            names = [name for owner, _, name in ids if (owner or "default") == client]
        else:
            names = [path.stem for path in self.history("any", client).path.parent.glob("*.ndjson")]
            names += ["default"] * self.history("default", client).exists()
        return {name: self.history(name, client) for name in names}

    def launch(self) -> Process:
        """Starts the master without waiting for it."""
        self.runs.append(Process(self.config_path, env=self.env, wrapper=self.wrapper))
        return self.master

    def start(self: _Self) -> _Self:
        self.launch().log.wait("info master: ready$")
        return self

    def command(self, *args: str) -> subprocess.CompletedProcess[str]:
        """Runs `tightbeam ARGS -c FILE`."""
        return run(*args, "-c", self.config_path, env=self.env)

    def reload(self, changes: config.Settings) -> None:
        """Returns once the new configuration is live."""
        self.configure(changes)
        done = self.command("-s", "reload")
        assert done.returncode == 0, done.stderr

    def quit(self) -> None:
        self.master.signal(signal.SIGTERM)
        assert self.master.wait() == 0

    def crash(self) -> None:
        """Kills every process, and gives none the time to notice another's death."""
        family = self.master.family()
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in family:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        assert self.master.wait() == -signal.SIGKILL

    def worker_pid(self, role: str) -> int:
        return int(self.log.find(rf"master: {role} worker is ready \(pid (\d+)\)")[-1][1])

    def job_pids(self, model: str = "main") -> list[int]:
        """Every Job that this run has started for the model; waits for the first."""
        return self._job_pids(f'model "{model}"')

    def channel_job_pids(self, channel: str = "chat") -> list[int]:
        return self._job_pids(f'channel "{channel}"')

    def wait_online(self, channel: str = "chat", since: int = 0) -> None:
        self.log.wait(f'info server: channel "{channel}" is online', since)

    def wait_without_database(self, reason: str) -> None:
        """Waits until it is unready for that reason, and lets the errors that follow pass."""
        self.log.allow("error (server|log): .*database")
        self.log.wait(f"warn server: not ready: .*{reason}")

    def _job_pids(self, subject: str) -> list[int]:
        pattern = rf"master: started the Job of {subject} \(pid (\d+)\)"
        self.log.wait(pattern)
        return [int(match[1]) for match in self.log.find(pattern)]

    def kill(self, pid: int) -> None:
        """Kills a child of the master, and waits until the master has noticed."""
        assert pid in self.master.family()
        os.kill(pid, signal.SIGKILL)
        self.log.expect(rf"warn master: .*\(pid {pid}\) was killed by signal 9")

    def kill_worker(self, role: str) -> None:
        """Returns once its successor is ready."""
        mark = self.log.mark()
        self.kill(self.worker_pid(role))
        self.log.wait(f"master: {role} worker is ready", mark)

    def wait_queued(self, count: int, conversation: str = "default", since: int = 0) -> None:
        """Waits until `count` turns have entered the conversation's queue."""
        self.log.wait(f'server: conversation "{conversation}": queued a turn', since, count)

    def close_first(self, client: Any) -> None:
        """`client` is closed before the instance is searched for leaked descriptors."""
        self._clients.append(client)

    def close(self) -> list[str]:
        """Ends the instance, and returns what is wrong with the way that it ran."""
        for client in self._clients:
            client.close()
        problems = []
        if self.runs and self.master.running:
            if not becomes_true(lambda: not leaks.leaked(self.master), 5):
                problems += leaks.leaked(self.master)
        return problems + [problem for process in self.runs for problem in process.close()]
