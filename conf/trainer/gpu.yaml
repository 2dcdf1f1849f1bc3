# One GPU. With trainer.devices=4, or auto for all of them, they train with DDP.
defaults: [default]
accelerator: gpu
