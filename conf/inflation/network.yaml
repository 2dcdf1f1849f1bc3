# A factor for each variable and cycle, from a small convolutional network.
_target_: torchda.learned.InflationNetwork
initial: ${tuned.inflation}
location: ${facts.location}
scale: ${facts.scale}
obs_scale: ${facts.obs_scale}
axes: ${facts.axes}
radius: 2
hidden: 32
layers: 2
