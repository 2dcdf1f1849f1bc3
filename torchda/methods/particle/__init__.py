"""Particle filters and smoothers, and the bridges to the ensemble Kalman filter."""
