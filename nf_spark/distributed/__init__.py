"""Collectives and their launchers. The only package that imports Horovod."""
