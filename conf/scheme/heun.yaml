_target_: bsde_torch.schemes.Heun
iterations: 2000
batch: auto  # 4, and 64 on a GPU
rate: 0.03
width: 64
depth: 2
seconds: null  # a time to train for, in the place of iterations
optimizer: null  # Adam, or a name such as torch.optim.AdamW
exact_terminal: null  # a kink gets a penalty by default, since autograd misses its curvature
