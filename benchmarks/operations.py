"""Operations and reads back to the host in one `estimate`, which are what a GPU pays for.

They are counted on the CPU, with its own chunks and with those of a GPU. Views launch nothing and
are left out, and so is the probe, which runs on the host whatever the device.
"""

from collections import Counter
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bsde_torch import models
from bsde_torch.checks.probe import prepare
from bsde_torch.core import limits
from bsde_torch.estimation.search import Search

# Each makes the host wait for the device.
READS = ("_local_scalar_dense", "nonzero", "equal", "_unique2", "_linalg_check_errors")


class Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not func.is_view:
            self.counts["reads" if name in READS else "operations"] += 1
        return func(*args, **(kwargs or {}))

    def reading(self, method):
        def counted(tensor, *args, **options):
            self.counts["reads"] += 1
            return method(tensor, *args, **options)

        return counted


def count(large_chunks: bool) -> Counter[str]:
    equation, tally = prepare(models.HJB()), Tally()
    with (
        patch.object(limits, "pays_by_operation", lambda device: large_chunks),
        patch.object(torch.Tensor, "tolist", tally.reading(torch.Tensor.tolist)),
        patch.object(torch.Tensor, "numpy", tally.reading(torch.Tensor.numpy)),
        tally,
    ):
        found = Search(equation, None, None, 1e-3, 0.0, 600.0, 0).run()
    assert found.converged
    return tally.counts


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tally sees its own thread only
    for label, large in (("CPU", False), ("GPU", True)):
        counts = count(large)
        print(f"chunks of a {label}: {counts['operations']:,} operations, {counts['reads']} reads")
