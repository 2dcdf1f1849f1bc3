# @package _global_
# A whole system, with its own prior, noises and observations. Only their variance tells of the
# state, so a Kalman analysis would learn nothing from them.
defaults:
  - override /observation: null
  - override /method: particle

model:
  _target_: torchda.models.StochasticVolatility
  mu: -1.0
  phi: 0.95
  sigma: 0.25
  dim: 1

# The prior is the stationary distribution.
data: {spin_up: 0, initial_std: null}
