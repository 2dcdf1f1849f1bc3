_target_: torchda.ETPF
members: 64
inflation: ${inflation}
rejuvenation: 0.2
