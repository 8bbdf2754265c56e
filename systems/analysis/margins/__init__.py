"""The verdict and the margins of a loop, and the frequency grids on which they are found."""
