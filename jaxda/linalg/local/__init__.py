"""The local analysis: many small transforms at once, by the route that costs least."""
