# A learned taper of free shape, over signed offsets.
defaults:
  - free

axes: ${facts.axes}
