# A gain and a spread for each particle, from a small network.
_target_: torchda.learned.NeuralProposal
state_dim: ${facts.state_dim}
obs_dim: ${facts.obs_dim}
location: ${facts.location}
scale: ${facts.scale}
obs_scale: ${facts.obs_scale}
hidden: 32
layers: 2
