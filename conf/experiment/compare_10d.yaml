# @package _global_
# For compare: every scheme in dimension 10, with the trained ones at their full budgets.
defaults:
  - override /model: hpw_bounded

regressors: [mlp, polynomial]
steps: 32
repeats: 3
tune:
  dbdp1: {first_iterations: 1500, iterations: 250}
  dbdp2: {first_iterations: 1500, iterations: 250}
  multistep: {first_iterations: 1500, iterations: 250}
  deep_bsde: {iterations: 1000, rate: 0.04}
  fbsnn: {iterations: 3000, rate: 0.003}
trainer:
  threads: 1  # so that the seconds compare like with like
