"""The priors by name."""

from deconv.model.priors.base import Prior
from deconv.model.priors.hessian import Edges, Hessian
from deconv.model.priors.logarithmic import Logarithmic
from deconv.model.priors.pointwise import L1, Entropy
from deconv.model.priors.quadratic import Curvature, Identity, Laplacian
from deconv.model.priors.relative import Relative, TwoPart
from deconv.model.priors.variation import TV, SmoothTV, TpV

PRIORS: dict[str, type[Prior]] = {
    "none": Prior,
    "identity": Identity,
    "laplacian": Laplacian,
    "curvature": Curvature,
    "relative": Relative,
    "log": Logarithmic,
    "hessian": Hessian,
    "edges": Edges,
    "two-part": TwoPart,
    "smooth-tv": SmoothTV,
    "tv": TV,
    "tpv": TpV,
    "l1": L1,
    "entropy": Entropy,
}

__all__ = ["PRIORS", "Prior"]
