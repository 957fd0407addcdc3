"""Ways to take the conditional expectation E_k over one step: the values of `targets`."""

from collections.abc import Mapping

from bsde_torch.core.lazy import Lazy
from bsde_torch.expectations.quadrature import Quadrature
from bsde_torch.expectations.sampled import Antithetic, Plain
from bsde_torch.expectations.step import Step

__all__ = ["EXPECTATIONS", "Antithetic", "Plain", "Quadrature", "Step"]

EXPECTATIONS: Mapping[str, type[Step]] = Lazy(
    {
        "plain": "expectations.sampled.Plain",
        "antithetic": "expectations.sampled.Antithetic",
        "quadrature": "expectations.quadrature.Quadrature",
        "formula": "ridge.formula.Formula",
        "cloud": "lattice.rule.Lattice",
    }
)
