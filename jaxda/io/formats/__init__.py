"""The formats of observation files, a module for each."""
