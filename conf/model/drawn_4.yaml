# The instance of the suite.
_target_: bsde_torch.models.Drawn
dim: 4
seed: 1
horizon: 1.0
