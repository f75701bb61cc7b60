"""The SPEAD heaps of F-engines like MeerKAT's, live or from a capture file."""
