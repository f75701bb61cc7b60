"""The machinery that takes blocks of a recording through steps and an engine into an output."""
