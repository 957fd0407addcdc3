accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: auto  # 64-true up to three dimensions, 32-true above
threads: auto
