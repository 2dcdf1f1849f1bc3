"""The benchmark suites. The peers' environments import this file, so it imports nothing."""
