# One learned number.
_target_: torchda.learned.Positive
value: ${tuned.inflation}
