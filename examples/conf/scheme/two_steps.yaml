_target_: two_steps.TwoSteps
iterations: 2000
seconds: null
