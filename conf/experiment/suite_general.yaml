# @package _global_
# For compare: the suite's track of general equations. See docs/suite.md.
defaults:
  - suite_full
  - _self_

models: [pontryagin, price_impact, uncertain_volatility]
schemes: [fbsnn, additive, unbiased, un_em, heun, diffusion, deep_picard, martingale]
seconds: [4]
repeats: 3
reference: null
time_step: false
