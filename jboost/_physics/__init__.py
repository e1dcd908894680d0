"""Physics that knows no methods."""
