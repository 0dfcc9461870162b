"""The pair correlation g(r), from exact counts of pairs."""
