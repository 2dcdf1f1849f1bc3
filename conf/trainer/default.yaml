# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_epochs: 9
accelerator: cpu
devices: 1  # on each machine; several train with DDP, and share data.batch_size between them
num_nodes: null  # machines, under torchrun or srun; null is 1
strategy: null  # ddp, which several devices imply
precision: null  # bf16-mixed or 16-mixed, for the networks of the training steps; null is dtype
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
