"""Linear analysis: poles, roots, margins, fits to sweeps, and digital filters."""
