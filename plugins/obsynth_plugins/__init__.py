"""The methods, equations, formats, report and command that ship with obsynth."""
