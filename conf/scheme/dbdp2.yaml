_target_: bsde_torch.schemes.DBDP2
width: null
batch: 1000
first_iterations: 1500
iterations: 250
rate: 0.01
seconds: null  # a time to train for, to which both counts of iterations are scaled
optimizer: null  # Adam, or a name such as torch.optim.AdamW
