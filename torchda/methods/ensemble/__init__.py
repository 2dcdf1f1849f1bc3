"""Methods whose belief is an ensemble."""
