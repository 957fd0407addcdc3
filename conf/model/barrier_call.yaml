_target_: bsde_torch.models.BarrierCall
x0: 100.0
strike: 100.0
barrier: 90.0
rate: 0.03
sigma: 0.2
horizon: 1.0
