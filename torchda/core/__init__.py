"""The problem, the interface of a method, and the one loop over time."""
