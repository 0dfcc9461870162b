"""One way in: any array, table, file, catalog or result becomes a source of particles."""
