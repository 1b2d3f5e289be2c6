"""Model discovery: sample the hidden path, select terms, estimate coefficients."""
