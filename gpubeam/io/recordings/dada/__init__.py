"""PSRDADA: a header of text, and then samples, in files that may be cut at any byte."""
