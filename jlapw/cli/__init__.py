"""The command line. It speaks eV and angstrom."""
