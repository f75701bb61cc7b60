"""GUPPI RAW: blocks of samples, each under a header of 80-byte cards."""
