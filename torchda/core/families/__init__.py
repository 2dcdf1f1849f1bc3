"""`torch.distributions` under our conventions: dtype, seeds, and no check that stops a batch."""

from torchda.core.families.adoption import adopt
from torchda.core.families.densities import log_prob
from torchda.core.families.draws import sample
from torchda.core.families.gaussians import matched, moments, require_moments
from torchda.core.families.parts import shape_of, tensors_of
from torchda.core.families.rules import has_full_support, is_discrete

__all__ = [
    "adopt",
    "has_full_support",
    "is_discrete",
    "log_prob",
    "matched",
    "moments",
    "require_moments",
    "sample",
    "shape_of",
    "tensors_of",
]
