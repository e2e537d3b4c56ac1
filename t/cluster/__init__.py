"""Tests on a real Kubernetes cluster, and their harness. They start from conftest.py."""

# Bounds every wait on the cluster, which is slower than a process on loopback.
PATIENCE = 90
