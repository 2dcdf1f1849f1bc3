# @package _global_
# Chaotic Kolmogorov flow, with the force sin 4y.
model:
  _target_: torchda.models.NavierStokes2D
  size: 64
  length: 9.42477796076938  # 3π
  dt: 0.06  # the fastest jets bound it, in proportion to the grid's spacing
  steps: 4
  viscosity: 0.001
  hyperviscosity: 0.0001
  drag: 0.15
  forcing: 1.0
  forcing_waves: 6
  beta: 0.0
  deformation_radius: null

# Where a truth starts, before its spin-up. From a weaker one, laminar jets would first build up.
prior:
  mean: 0.0
  std: 5.0

data: {spin_up: 80}
tuning:
  inflation: [1.03, 1.05, 1.07, 1.1]
  half_width: [7, 9, 11, 14, 18]
