"""What drives what: a graph of links, straight from a record."""
