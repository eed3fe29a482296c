"""How programs are compiled, kept on disk and run: no physics."""
