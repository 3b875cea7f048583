"""Training on CPUs, in compiled kernels whose cost follows the purchases. `model/` is the reference for all of it."""
