"""What every layer may use: array types, defaults, settings and digests."""
