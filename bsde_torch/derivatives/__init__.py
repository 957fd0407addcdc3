"""Derivatives of Y_0: the fits stay fixed, and what corrects them is differentiated."""
