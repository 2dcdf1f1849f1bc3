# @package _global_
# A real gridded field. Give data.path; docs/fields.md has the protocol.
defaults:
  - override /data: field
  - override /model: stencil
  - override /observation: null
  - override /inflation: constant
  - override /localization: width

# The starting weights of the LETKF's covariance, all learned. A weight of 0 stays 0.
hybrid: {ensemble: 0.1, climatology: 0.5, increments: 0.25}

tuning: {inflation: [1.0], half_width: null, experiments: 1}
optimizer: {direct_lr: 0.03, decay_steps: 192}
trainer: {max_epochs: 8, log_every_n_steps: 4}
