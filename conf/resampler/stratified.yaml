_target_: torchda.resampling.Stratified
