"""The command line: a module for each command, which turns flags into settings and prints.

A command imports its work only when it runs, so that `--help` and `--version` answer at once.
"""
