# Learned dynamics for a field. The run gives it the field's geometry.
_target_: torchda.learned.StencilDynamics
persistence: 0.7
radius: 1
