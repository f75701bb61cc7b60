"""Files: recordings of voltages, tables that describe a telescope, and outputs."""
