_target_: bsde_torch.models.BenderZhang
dim: 10
sigma: 0.3
rate: 0.1
size: 0.1
horizon: 1.0
