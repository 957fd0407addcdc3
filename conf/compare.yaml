defaults:
  - common
  - _self_
  - model: gbm
  - forward: euler
  - scheme: null
  - regressor: mlp
  - start: null
  - trainer: default
  - experiment: null

# Lists of names. Null stands for the one chosen above, and for every scheme with picard and estimate.
models: null
schemes: null
regressors: null
forwards: null
scheme: null
start: null
# Settings for the members of those lists, by name. These give the trained schemes about the
# same time, and keep the default comparison to minutes.
tune:
  dbdp1: {first_iterations: 800, iterations: 100}
  dbdp2: {first_iterations: 800, iterations: 100}
  multistep: {first_iterations: 800, iterations: 100}
  deep_bsde: {iterations: 400}
  fbsnn: {iterations: 200, rate: 0.01}  # at its usual rate, so short a run stalls at a kink
  additive: {iterations: 400}
  unbiased: {iterations: 250}
  heun: {iterations: 120}
  un_em: {iterations: 200}
  diffusion: {iterations: 400}
  deep_picard: {iterations: 240}
  martingale: {iterations: 160}
folders: null  # report on these run folders, and run nothing
board: null  # a stored board whose rows join the table: a file, or suite

# The training time of each fit by a trained scheme, in the place of its iterations; or a list.
seconds: null
time_step: false  # add a row with the errors that the time step alone leaves
reference: null  # a tolerance such as 1e-3, to which u and Z are estimated if the model lacks them
steps: [4, 8, 16]
spacing: even
seed: 0
repeats: 2
targets: auto
paths: auto  # or a number, or numbers by scheme as in {dbdp1: 8192}
nodes: auto
p: 2
eval_paths: 8192

hydra:
  run:
    dir: outputs/compare/${now:%Y-%m-%d_%H-%M-%S-%f}
  job:
    name: compare
  help:
    header: |-
      bsde-compare: run several methods on the same problems and paths, and write a
      leaderboard and work-precision plots. Example: bsde-compare model=kepler
