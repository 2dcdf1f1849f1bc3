_target_: torchda.resampling.Soft
alpha: 0.5
