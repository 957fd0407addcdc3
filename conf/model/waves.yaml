_target_: bsde_torch.models.Waves
dim: 10
horizon: 1.0
