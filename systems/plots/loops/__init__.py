"""Bode, Nyquist and root-locus plots."""
