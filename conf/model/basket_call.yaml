_target_: bsde_torch.models.Basket
dim: 5
strike: 100.0
rate: 0.03
horizon: 1.0
seed: 0
