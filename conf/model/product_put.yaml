_target_: bsde_torch.models.ProductPut
dim: 10
x0: 1.0
strike: 1.0
rate: 0.05
sigma: 0.2
horizon: 1.0
dates: null  # a number of even exercise dates, or null for any time
