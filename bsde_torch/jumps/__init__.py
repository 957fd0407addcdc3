"""Equations whose X jumps: their class, their noise, and E_k over that noise."""
