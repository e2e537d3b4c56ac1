"""Replicas on one database that have the same clients and one provider."""

from typing import Optional

from . import config
from .clients import ClientsRig
from .postgres import Database
from .sandbox import Sandbox


def client_replicas(
    sandbox: Sandbox, count: int, limits: config.Settings,
    changes: Optional[config.Settings] = None, database: Optional[Database] = None,
) -> list[ClientsRig]:
    """Not yet started. The client "ci" has `limits`, and "web" has none."""
    database = database or sandbox.database()
    rigs: list[ClientsRig] = []
    for _ in range(count):
        provider = rigs[0].provider if rigs else None
        rigs.append(ClientsRig(sandbox, {"ci": limits, "web": {}}, changes, provider=provider))
        rigs[-1].controller.use_database(database)
    return rigs


def start_all(rigs: list[ClientsRig]) -> list[ClientsRig]:
    for rig in rigs:
        rig.controller.launch()
    for rig in rigs:
        rig.controller.log.wait("info master: ready$")
    return rigs
