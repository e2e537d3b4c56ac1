"""Fixtures. Each cluster lasts for the whole run, and so does what is installed in it.

On the full cluster, tests share `tightbeam`, each with models and conversations of its own. One
that disturbs the controller asks `site` for another installation.

TB_TEST_CLUSTER names the program that starts clusters; without it, these tests are skipped.
"""

import contextlib
from typing import Any, Iterator

import pytest

from fakes.certificates import Authority
from fakes.provider import FakeProvider
from harness import outside_tool, tiny_llm

from . import ABSENT_IMAGE, START_TIMEOUT
from .images import Image, build, build_agent
from .installation import Installation, fake_keys, tiny_keys
from .network import NODE
from .site import Site, prepared
from .tool import Cluster, running


@pytest.fixture(scope="session")
def api_cluster() -> Iterator[Cluster]:
    """An API server alone: it validates and admits, but nothing acts on what it stores."""
    with running("--api-only") as started:
        yield started


@pytest.fixture(scope="session")
def full_cluster() -> Iterator[Cluster]:
    with running() as started:
        yield started


@pytest.fixture(scope="session")
def authority(tmp_path_factory: pytest.TempPathFactory) -> Authority:
    """The images trust it, and its certificate is the node's."""
    return Authority(tmp_path_factory.mktemp("authority"), f"DNS:{NODE}")


@pytest.fixture(scope="session")
def images(tmp_path_factory: pytest.TempPathFactory, authority: Authority) -> dict[str, Image]:
    outside_tool("TB_TEST_CLUSTER")
    return build(tmp_path_factory.mktemp("images"), "--add-ca", authority.ca)


@pytest.fixture(scope="session")
def site(images: dict[str, Image], full_cluster: Cluster) -> Iterator[Site]:
    with prepared(full_cluster, images.values()) as ready:
        yield ready


@pytest.fixture(scope="session")
def agent_image(
    site: Site, images: dict[str, Image], tmp_path_factory: pytest.TempPathFactory
) -> Image:
    """That of deploy/examples/agent.Containerfile. It is on the node."""
    archive = build_agent(images, tmp_path_factory.mktemp("agent"))
    site.cluster.load(archive)
    return Image(archive)


@pytest.fixture(scope="session")
def installations(site: Site) -> dict[str, Installation]:
    """By namespace. They start together, which saves time."""
    started = [
        site.install_chart("chart", startTimeout=START_TIMEOUT, allowedImages=[ABSENT_IMAGE]),
        site.install_files("files"),
    ]
    return {each.namespace.name: each for each in started}


@pytest.fixture(scope="module")
def tightbeam(request: Any, installations: dict[str, Installation]) -> Installation:
    return installations[getattr(request, "param", "chart")].wait_serving()


@pytest.fixture(scope="session")
def tiny(site: Site) -> Iterator[dict[str, str]]:
    """The keys of a Secret that leads to tiny-llm."""
    with tiny_llm.serving(1024) as address:
        yield tiny_keys(address, site.network)


@pytest.fixture
def provider(authority: Authority) -> Iterator[FakeProvider]:
    """It speaks TLS, so a Job that reaches it has found the roots in its image."""
    with contextlib.closing(FakeProvider("anthropic", authority.server_context())) as fake:
        yield fake
    assert fake.refusals == []


@pytest.fixture
def keys(site: Site, provider: FakeProvider) -> dict[str, str]:
    """The keys of a Secret that leads to `provider`."""
    return fake_keys(provider, site.network)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: Any) -> Iterator[None]:
    outcome: Any = yield
    report = outcome.get_result()
    if report.failed and report.when != "teardown" and (site := item.funcargs.get("site")):
        for each in site.installations:
            report.sections.append((f"namespace {each.namespace.name}", each.report()))
