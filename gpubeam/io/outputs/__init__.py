"""Files of beams. `formats` lists one module for each format."""
