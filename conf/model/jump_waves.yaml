_target_: bsde_torch.models.JumpWaves
dim: 50
intensity: 2.0
horizon: 1.0
seed: 0
