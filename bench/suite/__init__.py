"""The benchmark that bench/run starts; docs/performance.md has its method."""
