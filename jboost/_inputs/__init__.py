"""What users hand in: numbers, tables and functions, checked and made into JAX values."""
