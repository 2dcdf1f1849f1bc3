# Not learned.
_target_: torchda.StepTaper
radius: ${tuned.half_width}
