# The instance of the suite.
_target_: bsde_torch.models.Drawn
dim: 20
seed: 2
horizon: 1.0
