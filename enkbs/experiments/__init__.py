"""The experiments that go beyond the paper, which the target `extended` runs."""
