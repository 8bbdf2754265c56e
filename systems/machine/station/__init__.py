"""An RF station: its diagram, the parts found in it, and its netlist as tracking and theory need it."""
