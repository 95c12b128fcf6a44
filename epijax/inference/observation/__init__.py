"""How a model's outputs become reports, and what it costs to miss them."""
