# Two processes on this machine's CPU. Change trainer.devices for more.
defaults: [default]
devices: 2
strategy: ddp
