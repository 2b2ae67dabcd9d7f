"""Opening files, and writing them safely."""
