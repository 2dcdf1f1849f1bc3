# @package _global_
# 316 of the 64 × 64 vorticities of a randomly stirred Kolmogorov flow. See docs/turbulence.md.
defaults:
  - override /model: navier_stokes
  - override /observation: sparse
  - override /localization: free

# A row's 64 is one short of 5 × 13, so the places form diagonal tracks, as a satellite's do.
observation: {every: 13}
process_std: 0.15
method: {members: 20}
inflation: {radius: 1, hidden: 16}

# One experiment holds many independent eddies, so it serves as a batch.
data:
  batch_size: 1
  window: 4
  windows: 70
  burn_in: 20
  val_experiments: 4
  val_cycles: 60
  test_experiments: 12
  test_cycles: 60
tuning: {experiments: 2}
optimizer: {lr: 0.001, direct_lr: 0.01, decay_steps: 280}
trainer: {max_epochs: 4}
pictures_every: 4
