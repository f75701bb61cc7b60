"""A recording through an engine into an output. Each command's work is a function here."""
