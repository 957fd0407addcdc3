"""Derivatives of Y_0: the fits stay fixed, and what corrects them is differentiated.

`ladder` gives the corrected value of a model near the fitted one. A `Source` samples a derivative
of that, a `Refinement` takes it to its tolerance, and `search` shares the time among them.
"""
