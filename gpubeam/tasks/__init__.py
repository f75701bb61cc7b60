"""The work of each command, as a function that Python programs can call too."""
