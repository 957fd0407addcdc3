_target_: bsde_torch.analysis.rivals.MultilevelPicard
depths: null  # `steps` if none is above 5, and otherwise [2, 3, 4]
width: null  # twice the depth, and two
