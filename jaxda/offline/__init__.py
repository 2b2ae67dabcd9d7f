"""`jaxda update`: one analysis of members that are files."""
