"""Reading a spectrum from the files that codes, journals and people write."""
