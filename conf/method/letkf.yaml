_target_: torchda.LETKF
members: 10
rotate: false
exact: false
tolerance: null
inflation: ${inflation}
forecast_inflation: 1.0
localization: ${localization}
hybrid: null  # experiment=field fills this in
