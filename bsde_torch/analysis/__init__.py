"""Errors against the truth, the parts that make them up, their orders, and the limit law."""
