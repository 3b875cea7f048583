"""Getting started: checking the machine, building Horovod, and a first configuration."""
