_target_: bsde_torch.schemes.Unbiased
iterations: 2000
batch: auto  # 16, and 256 on a GPU
rate: 0.01
width: 64
depth: 2
seconds: null  # a time to train for, in the place of iterations
optimizer: null  # Adam, or a name such as torch.optim.AdamW
exact_terminal: null  # false draws u to the terminal condition by a penalty, which suits a kink
