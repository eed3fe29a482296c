"""States and relaxations in HDF5: file <-> record <-> objects. docs/file-format.md defines the record."""

from jlapw.io.storage.files import is_stored, load, save

__all__ = ["is_stored", "load", "save"]
