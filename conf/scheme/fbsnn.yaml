_target_: bsde_torch.schemes.FBSNN
iterations: 3000
batch: auto  # 64, and 1,024 on a GPU
rate: 0.003
width: 64
depth: 4
seconds: null  # a time to train for, in the place of iterations
optimizer: null  # Adam, or a name such as torch.optim.AdamW
