_target_: torchda.resampling.Systematic
