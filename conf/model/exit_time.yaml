_target_: bsde_torch.models.ExitTime
dim: 10
horizon: 0.2
