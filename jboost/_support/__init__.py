"""What every part uses: the error and the warning, limits on size, and how to compile."""
