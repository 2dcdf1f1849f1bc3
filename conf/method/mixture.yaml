_target_: torchda.GaussianMixtureFilter
members: 64
inflation: ${inflation}
bandwidth: null  # null follows from the numbers of members and variables
