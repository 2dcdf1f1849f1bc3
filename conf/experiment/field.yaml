# @package _global_
# A real gridded field. Give data.path; docs/fields.md has the protocol.
defaults:
  - override /data: field
  - override /model: stencil
  - override /observation: null
  - override /inflation: constant
  - override /localization: coarse

# The starting weights of the LETKF's covariance, all learned. A weight of 0 stays 0.
hybrid: {ensemble: 0.3, climatology: 0.5, increments: 0.25}

method: {members: 64}
tuning: {inflation: [1.0], half_width: null, experiments: 1}
optimizer: {direct_lr: 0.08, decay_steps: 144}
trainer: {max_epochs: 6, log_every_n_steps: 4}
