"""Fixtures. Each cluster lasts for the whole run, so a test works in a namespace of its own.

TB_TEST_CLUSTER names the program that starts clusters; without it, these tests are skipped.
"""

from typing import Iterator

import pytest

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
