# Not learned.
_target_: torchda.GaussianTaper
std: ${tuned.std}
