# @package _global_
# The parameters under `learn`, from observations alone. The filter never sees the truth.
defaults:
  - override /model: volatility
  - override /learn: volatility
  - override /method: particle
  - override /resampler: stop_gradient

loss: likelihood
data: {spin_up: 0, initial_std: null, window: 20, windows: 60, test_cycles: 1000}
# Jitter would stand in for the process noise that is to be learned.
tuning: {threshold: [0.5], jitter: [0.0], experiments: 1}
optimizer: {direct_lr: 0.08, decay_steps: 540}
