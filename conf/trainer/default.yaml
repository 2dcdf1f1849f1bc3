# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_epochs: 9
accelerator: cpu
devices: 1
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
