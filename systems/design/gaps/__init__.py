"""Feed-forward tables against the transient beam loading from a gap in the fill."""
