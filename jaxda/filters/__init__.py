"""The filter protocol, then a file or folder for each family."""
