# A learned taper of free shape, over distance.
_target_: torchda.learned.FreeTaper
half_width: ${tuned.half_width}
reach: null  # four half-widths
knots: 12
axes: 0
