"""Rings and stations from pyAT lattices and mbtrack2 objects. Neither package is needed until it is used."""
