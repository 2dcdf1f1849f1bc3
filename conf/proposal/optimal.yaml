# Not learned: the locally optimal Gaussian.
_target_: torchda.OptimalProposal
