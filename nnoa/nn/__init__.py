"""Layers whose curvature holds by construction, so that plans built on them can be certified.

They are ordinary torch modules, trained with ordinary torch code, and depend on torch alone.
"""

from nnoa.nn._convex import ConcaveNet, ConvexNet
from nnoa.nn._density import DemandDensity, Expectation
from nnoa.nn._promotion import PromotionResponse

__all__ = ["ConcaveNet", "ConvexNet", "DemandDensity", "Expectation", "PromotionResponse"]
