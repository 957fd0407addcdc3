_target_: bsde_torch.models.Drawn
dim: 10
seed: 0
horizon: 1.0
