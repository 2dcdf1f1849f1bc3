_target_: torchda.resampling.Multinomial
