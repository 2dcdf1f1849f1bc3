_target_: torchda.resampling.OptimalTransport
epsilon: null  # null is the library's choice
iterations: 30
restore: true
