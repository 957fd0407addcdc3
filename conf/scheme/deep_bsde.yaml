_target_: bsde_torch.schemes.DeepBSDE
iterations: 2000
batch: auto  # 64, and 1,024 on a GPU
rate: 0.01
decay: true
y0_range: null
seconds: null  # a time to train for, in the place of iterations
optimizer: null  # Adam, or a name such as torch.optim.AdamW
