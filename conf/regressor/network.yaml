_target_: bsde_torch.regressors.Network
factory: ???  # my_module.network, a function from (inputs, outputs) to a torch.nn.Module
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
# Null leaves each of these to the scheme.
rate: null
schedule: null  # cosine, constant, or a torch scheduler by _target_ with _partial_: true
batch: null
iterations: null
first_iterations: null
