"""Variational Bayesian phylogenetic inference on BEAST and MrBayes files."""

__version__ = "0.1.0"
