"""The solver backends that ship with obsynth. Each knows a solver and nothing of observers."""
