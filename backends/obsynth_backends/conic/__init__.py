"""An LMI problem as cones and linear maps, and its scaling: shared by the LMI backends."""
