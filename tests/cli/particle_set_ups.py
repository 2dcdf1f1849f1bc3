"""Overrides that reach every file for particle methods in conf/."""

import torchda as da

RESAMPLERS = {
    "resampler=multinomial": da.resampling.Multinomial,
    "resampler=systematic": da.resampling.Systematic,
    "resampler=stratified": da.resampling.Stratified,
    "resampler=residual": da.resampling.Residual,
    "resampler=soft": da.resampling.Soft,
    "resampler=stop_gradient": da.resampling.StopGradient,
    "resampler=marginal_stop_gradient": da.resampling.MarginalStopGradient,
    "resampler=optimal_transport": da.resampling.OptimalTransport,
    "resampler=kernel_mixture": da.resampling.KernelMixture,
}
BRIDGES = {
    "method=etpf": da.ETPF,
    "method=mixture": da.GaussianMixtureFilter,
    "method=flow": da.ParticleFlowFilter,
}
PROPOSAL, PARAMETERS = "experiment=pf_proposal", "experiment=pf_parameters"
LORENZ = f"{PARAMETERS} model=lorenz63 learn=lorenz63 model.steps=2 process_std=0.5"
OPTIMAL = "proposal=optimal"

EVERY_OVERRIDE = " ".join([*RESAMPLERS, *BRIDGES, PROPOSAL, LORENZ, OPTIMAL])
