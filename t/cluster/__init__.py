"""Tests on a real Kubernetes cluster, and their harness. They start from conftest.py."""

import pytest

# Bounds every wait on the cluster, which is slower than a process on loopback.
PATIENCE = 90
START_TIMEOUT = 15  # The start deadline of the `tightbeam` fixture.
ABSENT_IMAGE = "node.test/absent:1"  # Its policy allows this image, but nothing serves it.

# Runs a test once for each way to install; otherwise `tightbeam` is the chart's.
each_install = pytest.mark.parametrize("tightbeam", ["chart", "files"], indirect=True)
