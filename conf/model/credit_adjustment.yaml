_target_: bsde_torch.models.CreditAdjustment
dim: 10
strike: 98.0
sigma: 15.0
hazard: 0.05
seed: 0
horizon: 5.0
