"""One module a command: its docstring is the help, `add(parser)` declares it and `run(options)` does it."""
