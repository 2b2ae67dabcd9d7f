"""How each family of filters carries what it learns back to earlier times."""
