"""Matrix kernels and their derivative rules. Nothing here knows a filter."""
