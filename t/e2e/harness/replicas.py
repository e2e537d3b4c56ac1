"""Several controllers on one database, for tests of turns that go to any of them."""

import contextlib
import json
from typing import Iterator, Optional

from . import config, procfs
from .controller import Controller
from .http_api import HttpApi
from .http_protocols import Protocol
from .instance import Instance
from .postgres import Database
from .sandbox import Sandbox

WAITS = "waits for another replica"
LOST_RACE = "another replica came first"


def start_all(replicas: list[Controller]) -> list[Controller]:
    """Returns once each has a session in the database."""
    for replica in replicas:
        replica.launch()
    for replica in replicas:
        replica.log.wait("info master: ready$")
        replica.log.wait("connected to the database")
    return replicas


def http_replicas(
    sandbox: Sandbox, protocol: Protocol, count: int = 2, changes: Optional[config.Settings] = None
) -> list[HttpApi]:
    """They run, and share one provider."""
    database, provider = sandbox.database(), sandbox.provider(protocol.provider)
    apis = [HttpApi(sandbox, protocol, changes, provider) for _ in range(count)]
    for api in apis:
        api.controller.use_database(database)
    start_all([api.controller for api in apis])
    return apis


@contextlib.contextmanager
def stopped(replica: Instance) -> Iterator[None]:
    """As when its machine is paused."""
    with contextlib.ExitStack() as stack:
        for pid in replica.master.family():
            stack.enter_context(procfs.stopped(pid))
        yield


@contextlib.contextmanager
def held(database: Database, conversation: str) -> Iterator[None]:
    """Holds the conversation, as a further replica would."""
    with contextlib.closing(database.connect()) as connection:
        connection.cursor().execute(
            "SELECT pg_advisory_lock(pg_backend_pid()); "
            "INSERT INTO holds VALUES (%s, 1, pg_backend_pid(), false)", [conversation])
        yield
        connection.cursor().execute("SELECT end_hold(%s, 1)", [conversation])


@contextlib.contextmanager
def appends_stuck(instance: Instance, conversation: str) -> Iterator[None]:
    """On either store, an append to a conversation that is in memory does not end."""
    if not instance.database:
        with procfs.stopped(instance.worker_pid("log")):
            yield
        return
    with contextlib.closing(instance.database.connect()) as connection:
        connection.cursor().execute("BEGIN; SELECT lock_conversations(%s)", [[conversation]])
        yield


def states(replica: Instance, conversation: str = "default") -> list[str]:
    """Of each turn, as that replica shows it."""
    done = replica.command("logs", "--conversation", conversation, "--json")
    assert done.returncode == 0, done.stderr
    return [turn["state"] for turn in json.loads(done.stdout)["turns"]]
