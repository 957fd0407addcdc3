_target_: bsde_torch.models.MaxCall
dim: 5
x0: 100.0
strike: 100.0
rate: 0.05
dividend: 0.1
sigma: 0.2
horizon: 3.0
dates: 9  # a number of even exercise dates, or null for any time
