"""The ase-css command: one file per subcommand."""
