_target_: bsde_torch.analysis.rivals.Estimator
rtols: [1e-2, 1e-3, 1e-4]
max_seconds: 20
