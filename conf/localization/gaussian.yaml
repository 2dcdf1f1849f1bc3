# Not learned.
_target_: torchda.GaussianTaper
std: 2.0
