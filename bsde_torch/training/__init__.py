"""What the trained schemes share: batches, the loop, its budget and its checkpoints."""
