_target_: bsde_torch.forward.Tamed
