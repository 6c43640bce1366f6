"""Transforms as functions of parameters, which are what an optimiser moves."""
