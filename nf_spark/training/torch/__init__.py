"""The PyTorch engine, for GPUs."""
