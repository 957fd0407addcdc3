_target_: bsde_torch.models.FisherKPP
dim: 2
x0: 0.8
diffusivity: 0.1
growth: 2.0
horizon: 1.0
