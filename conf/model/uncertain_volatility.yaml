_target_: bsde_torch.models.UncertainVolatility
x0: 100.0
low: 0.1
high: 0.2
horizon: 1.0
