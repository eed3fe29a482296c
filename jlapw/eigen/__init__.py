"""Eigensolvers. They know only an operator."""
