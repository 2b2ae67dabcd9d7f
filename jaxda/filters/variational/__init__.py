"""Variational analyses, and ensemble optimal interpolation: the filters with a `background`."""
