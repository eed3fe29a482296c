"""Phonons and elastic constants."""
