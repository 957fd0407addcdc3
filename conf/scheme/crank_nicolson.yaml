_target_: bsde_torch.schemes.CrankNicolson
