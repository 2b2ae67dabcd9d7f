"""Reading one cell of a table, and the options and messages of every reader."""
