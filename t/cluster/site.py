"""The full cluster with the images loaded: a place to install Tightbeam."""

import contextlib
import json
from pathlib import Path
from typing import Any, Iterable, Iterator

from harness import ROOT

from .images import Image
from .installation import Installation
from .network import Network
from .tool import Cluster

DEPLOY = ROOT / "deploy"
CHART = DEPLOY / "helm/tightbeam"


class Site:
    def __init__(self, cluster: Cluster, network: Network) -> None:
        self.cluster = cluster
        self.network = network
        self.installations: list[Installation] = []

    def install_chart(self, namespace: str, chart: Path = CHART, **values: Any) -> Installation:
        """Returns before the controller is up, so that several can start at once."""
        installation = self._add(namespace)
        settings = [f"--set-json={name}={json.dumps(value)}" for name, value in values.items()]
        installation.namespace.helm("install", "tightbeam", chart, *settings)
        return installation

    def install_files(self, namespace: str) -> Installation:
        """Likewise, from the plain files."""
        installation = self._add(namespace)
        for name in ("crds", "rbac.yaml", "policy.yaml", "controller.yaml"):
            installation.namespace.kubectl("apply", "-f", DEPLOY / name)
        return installation

    def _add(self, namespace: str) -> Installation:
        self.installations.append(Installation(self.cluster.namespace(namespace), self.network))
        return self.installations[-1]


@contextlib.contextmanager
def prepared(cluster: Cluster, images: Iterable[Image]) -> Iterator[Site]:
    for image in images:
        cluster.load(image.archive)
    with contextlib.closing(Network(cluster)) as network:
        site = Site(cluster, network)
        yield site
        for installation in site.installations:
            installation.agent.close()
