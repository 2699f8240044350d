"""What every product runs on: the job, the devices, the loop, the verdict and the report."""
