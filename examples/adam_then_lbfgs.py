"""A method in two phases: Adam on fresh batches, then L-BFGS on one large batch."""

from functools import partial

import torch

from bsde_torch.schemes import Additive, Phase

LBFGS = partial(torch.optim.LBFGS, max_iter=1, max_eval=8, line_search_fn="strong_wolfe")


class AdamThenLBFGS(Additive):
    def phases(self, network):
        polish = Phase(self.loss, share=0.1, optimizer=LBFGS, rate=1.0, batch=512, fixed=True)
        return [Phase(self.loss), polish]
