"""Files in and out: reading tables, storing results, and drawing figures."""
