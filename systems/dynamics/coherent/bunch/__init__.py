"""The small motion of one bunch, reduced to a few dozen poles and residues."""
