"""Resamplers: from weighted particles to evenly weighted ones."""
