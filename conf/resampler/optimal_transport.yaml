_target_: torchda.resampling.OptimalTransport
epsilon: None
iterations: 30
