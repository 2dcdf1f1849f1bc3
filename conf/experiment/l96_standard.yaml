# @package _global_
# All of Lorenz-96, every 0.05 (Sakov & Oke, 2008).
defaults:
  - override /model: lorenz96
  - override /observation: full

model: {dt: 0.05, steps: 1}
data:
  window: 16  # errors take more cycles to grow here
  windows: 60
  spin_up: 200
  initial_std: 0.3
  burn_in: 100
  val_cycles: 500
  test_cycles: 1000
tuning:
  inflation: [1.0, 1.01, 1.02, 1.03, 1.04, 1.06, 1.1]
  half_width: [4, 6, 8, 11, 15, 20]
  experiments: 16
optimizer: {lr: 0.002, direct_lr: 0.005, decay_steps: 600}
