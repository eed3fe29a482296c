"""Equations of state, relaxed structures, phonons and Born charges."""
