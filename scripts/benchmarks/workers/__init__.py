"""One program per side, each run in that side's environment. The peers' have no torchda."""
