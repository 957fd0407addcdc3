_target_: bsde_torch.models.CallableNote
x0: 100.0
coupon: 2.5
protection: 70.0
rate: 0.03
sigma: 0.25
years: 3
