"""Loopback stand-ins for outside services. Each refuses what the real service refuses."""

# Seconds. No test waits this long unless it is about to fail.
DEADLINE = 20.0
