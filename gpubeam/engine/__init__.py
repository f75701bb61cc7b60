"""The beamformers: validation, and the state of a stream."""
