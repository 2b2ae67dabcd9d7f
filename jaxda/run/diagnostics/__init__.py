"""How well a run fits its observations, and what each of them was worth."""
