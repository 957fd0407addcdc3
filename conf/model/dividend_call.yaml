_target_: bsde_torch.models.DividendCall
x0: 100.0
strike: 100.0
cash: 6.0
ex_date: 0.6
rate: 0.05
sigma: 0.25
horizon: 1.0
