"""Files in and out: checkpoints, NetCDF fields and plots."""
