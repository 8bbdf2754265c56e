"""The jitter of the beam that noise and ripple cause."""
