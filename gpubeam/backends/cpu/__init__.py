"""The numpy and native back ends."""
