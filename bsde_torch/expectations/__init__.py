"""Ways to take the conditional expectation E_k over one step: the values of `targets`."""

from bsde_torch.expectations.formula import Formula
from bsde_torch.expectations.jumping import MarkSample as MarkSample
from bsde_torch.expectations.jumping import expected as expected
from bsde_torch.expectations.lattice import Lattice
from bsde_torch.expectations.quadrature import Quadrature
from bsde_torch.expectations.sampled import Antithetic, Plain
from bsde_torch.expectations.step import Step

EXPECTATIONS: dict[str, type[Step]] = {
    kind.name: kind for kind in (Plain, Antithetic, Quadrature, Formula, Lattice)
}
