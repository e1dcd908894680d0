"""Reading tables, and storing results and methods."""

from jboost._files.methods import load_method, save_method
from jboost._files.results import load_result, save_result
from jboost._files.tables import read_table

__all__ = ["load_method", "load_result", "read_table", "save_method", "save_result"]
