"""What all of tickloc stands on: errors, arrays, exact decimals, files and validated settings."""
