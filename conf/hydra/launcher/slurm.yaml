# One Slurm job for each run of a sweep: --multirun hydra/launcher=slurm hydra.launcher.partition=NAME
defaults: [submitit_slurm]
nodes: 1
tasks_per_node: 1  # which starts the other ranks; on several nodes, this must be trainer.devices
gpus_per_node: null
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
max_num_timeout: 3  # times that a job is queued again, to continue from its last whole epoch
array_parallelism: 32
