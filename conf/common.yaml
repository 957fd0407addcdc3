defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

hydra:
  # Hydra writes nothing in a run's folder, which may hold results that it must not touch.
  output_subdir: null
  job:
    chdir: false
  callbacks:
    sweep:
      _target_: bsde_torch.cli.sweep.Sweep
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      ${hydra.help.header}

      Override any key as key=value. Add your own files with --config-dir, and sweep with
      --multirun. Hydra's own flags are under --hydra-help.

      == Choices (group=name) ==

      $APP_CONFIG_GROUPS
      == Keys ==

      $CONFIG
