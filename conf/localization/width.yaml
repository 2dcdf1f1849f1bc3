# Gaspari-Cohn with a learned half-width.
_target_: torchda.GaspariCohn
half_width:
  _target_: torchda.learned.Positive
  value: ${tuned.half_width}
