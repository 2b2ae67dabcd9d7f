"""Times, intervals and cycles."""
