"""The correction Σ Γ_k r_k, which takes a fit to the exact solution of the discrete scheme."""
