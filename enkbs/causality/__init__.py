"""Assimilative causal inference (ACI) and causal influence ranges (CIR)."""
