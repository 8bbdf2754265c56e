"""Simulation in time: a diagram becomes source text, which is compiled to machine code and cached."""
