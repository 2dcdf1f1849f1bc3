# @package _global_
method:
  _target_: torchda.IEnKS
  members: 10
  lag: 1
  iterations: 3
  mda: true  # with few observations, this is more accurate and faster than Gauss-Newton
  damping: 0.0
  tolerance: 0.0
  rotate: false
  inflation: ${inflation}
  forecast_inflation: 1.0
  localization: ${localization}
  velocity: ${oc.select:flow_velocity,null}

# Inflation at the start of the window grows through all of it, so it must move more gently.
optimizer: {lr: 0.003}
