# The instance of the suite.
_target_: bsde_torch.models.Drawn
dim: 100
seed: 3
horizon: 1.0
