# @package _global_
# For compare: every scheme in dimension 100, with the trained ones at their full budgets.
defaults:
  - override /model: hjb

regressors: [mlp, polynomial]
steps: 20
repeats: 3
tune:
  dbdp1: {first_iterations: 1500, iterations: 250}
  dbdp2: {first_iterations: 1500, iterations: 250}
  multistep: {first_iterations: 1500, iterations: 250}
  deep_bsde: {iterations: 2500, rate: 0.01}
  fbsnn: {iterations: 3000, rate: 0.003}
trainer:
  threads: 1  # so that the seconds compare like with like
