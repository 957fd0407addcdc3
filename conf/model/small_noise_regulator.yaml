_target_: bsde_torch.models.SmallNoiseRegulator
horizon: 0.5
