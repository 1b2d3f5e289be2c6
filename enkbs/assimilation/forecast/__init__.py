"""The forecast step, which carries the members from one time of the record to the next."""
