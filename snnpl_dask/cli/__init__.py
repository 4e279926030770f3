"""The `snnpl` command."""
