"""Calibration: fit the parameters of a forward model to one vector of observations."""
