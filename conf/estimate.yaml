defaults:
  - common
  - _self_
  - model: gbm
  - forward: null
  - regressor: mlp
  - trainer: default

rtol: 1e-3
atol: 0.0
max_seconds: 600
seed: 0
points: null  # a CSV file with a column t and one for each coordinate, for u at those points
sensitivities: []  # keys of the model in which to differentiate Y_0, as in [rate,strike]
sensitivities_rtol: null  # rtol, but at least 1e-2
forward: null  # chosen from the problem; the result names the step that was taken

hydra:
  run:
    dir: outputs/${hydra.runtime.choices.model}_estimate/${now:%Y-%m-%d_%H-%M-%S-%f}
  job:
    name: estimate
  help:
    header: |-
      bsde-estimate: Y_0 of the continuous equation with a 95% interval, to a half-width of
      atol + rtol |Y_0|. Example: bsde-estimate model=hjb rtol=1e-3
