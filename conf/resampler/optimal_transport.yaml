_target_: torchda.resampling.OptimalTransport
epsilon: 0.1
iterations: 30
