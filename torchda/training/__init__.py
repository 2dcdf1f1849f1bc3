"""Training against twin experiments, with Lightning."""
