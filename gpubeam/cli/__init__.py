"""The command line: a module for each command, which gives its flags to a task and prints.

A command imports its work only when it runs, so that `--help` and `--version` answer at once.
"""
