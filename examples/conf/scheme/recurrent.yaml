_target_: recurrent.Recurrent
iterations: 2000
seconds: null
