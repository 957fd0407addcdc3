"""targets=formula: ridge functions, fitted to gradients, whose E_k is known in closed form."""
