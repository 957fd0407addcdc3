"""Systems, full coupling, the Hessian and a mean field: see docs/general.md.

All are solved by freezing. Paths and means are drawn under the current u, and held fixed while u
is improved. Nothing is differentiated through the paths.
"""
