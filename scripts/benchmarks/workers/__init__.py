"""One program per peer, run in that peer's environment, where torchda is not installed."""
