"""The tables of a paper, and the document that holds them."""
