defaults:
  - common
  - _self_
  - model: gbm
  - forward: euler
  - scheme: explicit
  - regressor: mlp
  - trainer: default
  - start: null
  - experiment: null

steps: auto  # 8 to 128 in one dimension, 8 to 64 in two, and above that 4 to 32 if u is known
spacing: even  # or graded, which crowds the dates towards T
seed: 0
repeats: 1
targets: auto
paths: auto
nodes: auto
start: null
errors: default
p: 2
eval_paths: auto
limit_law: false

hydra:
  run:
    dir: outputs/${hydra.runtime.choices.model}_${hydra.runtime.choices.scheme}/${now:%Y-%m-%d_%H-%M-%S-%f}
  job:
    name: train
  help:
    header: |-
      bsde-train: solve a forward-backward SDE for a ladder of N, and set the measured
      orders of convergence against the theory. Example: bsde-train model=gbm
