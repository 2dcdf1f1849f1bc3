# Not learned.
_target_: torchda.GaspariCohn
half_width: ${tuned.half_width}
