# @package _global_
# 100 of the 64 × 64 vorticities of a Kolmogorov flow, every 0.48. See docs/turbulence.md.
defaults:
  - override /model: navier_stokes
  - override /observation: sparse
  - override /localization: free

# 41 and a row's 64 share no factor, so the places form a slanted lattice, and not columns.
observation: {every: 41}
method: {members: 20}
inflation: {radius: 1, hidden: 16}

# One experiment holds many independent eddies, so it serves as a batch.
data:
  batch_size: 1
  window: 4
  windows: 50
  initial_std: 4.0  # as much as the vorticity varies
  burn_in: 20
  val_experiments: 4
  val_cycles: 60
  test_experiments: 20
  test_cycles: 60
tuning: {experiments: 3}
optimizer: {lr: 0.003, decay_steps: 200}
trainer: {max_epochs: 4}
pictures_every: 4
