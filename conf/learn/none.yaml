# The filter knows the system. To have it learn a number under `model`, process_std or
# observation.std, give a start and any limits: '+learn.model.rho={start:20,lower:0}'.
{}
