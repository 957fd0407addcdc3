"""The backward induction: what a scheme is, and the one loop that fits its dates."""
