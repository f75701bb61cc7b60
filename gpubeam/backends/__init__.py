"""The back ends, which alone touch samples."""
