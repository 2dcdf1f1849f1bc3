_target_: torchda.resampling.StopGradient
