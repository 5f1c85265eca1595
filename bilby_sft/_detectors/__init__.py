"""Detector responses, as pure JAX functions."""
