"""Times, dates, zones and units, as model time."""
