"""Where the variables and the observations are."""

from torchda.core.geometry import Euclidean, Sphere

__all__ = ["Euclidean", "Sphere"]
