_target_: bsde_torch.models.Pontryagin
dim: 4
noisy: 0.4
seed: 0
horizon: 1.0
