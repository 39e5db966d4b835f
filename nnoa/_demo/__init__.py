"""`nnoa demo`: simulate a sales history, learn demand from it, and plan next week's promotions."""
