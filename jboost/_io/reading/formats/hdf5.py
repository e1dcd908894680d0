"""Moved."""

from jboost._io.reading.hdf5 import require_h5py

__all__ = ["require_h5py"]
