"""What a design is, once read: levels, terms, nesting, centre runs, roles and limits."""
