# Its filtering estimate is the LETKF's, so train it with estimate=smoothed.
_target_: torchda.EnKS
members: 10
lag: 2
stochastic: false
rotate: false
inflation: ${inflation}
forecast_inflation: 1.0
localization: ${localization}
velocity: ${oc.select:flow_velocity,null}
