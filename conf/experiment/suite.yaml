# @package _global_
# For compare: the standard suite. Every method runs on eight problems whose u is known and whose
# driver matters, and every trained method gets the same seconds.
# Their drivers are written out, since one that needs autograd would use up those seconds.
models:
  - logistic  # d = 1, smooth
  - two_rates_call  # d = 1, kinked
  - hpw_unbounded  # d = 8, oscillating, no symmetry
  - hpw_bounded  # d = 10, smooth, a function of Σx
  - waves  # d = 10, smooth, no symmetry
  - ambiguous_call  # d = 20, kinked, no symmetry
  - burgers  # d = 50, a steep front in Σx
  - barenblatt  # d = 100, smooth, a function of |x|
steps: 16
seconds: 3
repeats: 2
eval_paths: 1024
# Drawing their usual number would use up the seconds of the backward schemes.
paths: {dbdp1: 8192, dbdp2: 8192, multistep: 8192}
# For so short a fit, each rate is the best of three on problems outside the suite.
tune:
  dbdp1: {rate: 0.03}
  dbdp2: {rate: 0.03}
  multistep: {rate: 0.03}
  deep_bsde: {rate: 0.03}
  fbsnn: {rate: 0.01}
  additive: {rate: 0.01}
  unbiased: {rate: 0.01}
  heun: {rate: 0.03}
  picard: {depths: 4}
  estimate: {rtols: 1e-2}
trainer:
  threads: 1  # so that the seconds compare like with like
