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

# The model amplifies an inflation at the window's start. One large step can make it run away.
optimizer: {lr: 0.003}
trainer: {gradient_clip_val: 0.1}
