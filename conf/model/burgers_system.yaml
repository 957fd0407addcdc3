_target_: bsde_torch.models.BurgersSystem
dim: 3
sigma: 0.6
seed: 0
horizon: 1.0
