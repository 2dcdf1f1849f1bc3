# @package _global_
model:
  _target_: torchda.models.Lorenz96
  dim: 40
  forcing: 8.0
  dt: 0.03
  steps: 5

# Where a truth starts, before its spin-up.
prior:
  mean: 2.0
  std: 3.0
