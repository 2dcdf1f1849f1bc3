_target_: torchda.resampling.Residual
