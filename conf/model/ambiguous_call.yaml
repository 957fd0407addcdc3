_target_: bsde_torch.models.AmbiguousCall
dim: 20
ambiguity: 0.3
strike: 100.0
rate: 0.03
horizon: 1.0
seed: 0
