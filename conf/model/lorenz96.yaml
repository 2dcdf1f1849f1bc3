# @package _global_
model:
  _target_: torchda.models.Lorenz96
  dim: 40
  forcing: 8.0
  dt: 0.03
  steps: 5

flow_velocity: 6.0  # grid points per unit of time, by which a smoother moves its taper

# Where a truth starts, before its spin-up.
prior:
  mean: 2.0
  std: 3.0
