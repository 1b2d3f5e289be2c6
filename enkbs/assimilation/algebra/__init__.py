"""Linear algebra on members and on Gaussians: localization, whitening and solvers."""
