_target_: torchda.resampling.KernelMixture
bandwidth: 1.0
