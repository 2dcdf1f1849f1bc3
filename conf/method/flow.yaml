_target_: torchda.ParticleFlowFilter
members: 24
inflation: ${inflation}
steps: 16
