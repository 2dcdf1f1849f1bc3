# @package _global_
# Three variables without places: all are observed, and nothing is localized.
defaults:
  - override /observation: full
  - override /localization: none

model:
  _target_: torchda.models.Lorenz63
  dt: 0.01
  steps: 25
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665

prior:
  mean: [1.509, -1.531, 25.46]
  std: 1.4142135623730951

tuning:
  inflation: [1.0, 1.01, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.3, 1.5]
