_target_: bsde_torch.models.Regulator
dim: 10
gain: 0.7
horizon: 1.0
seed: 0
