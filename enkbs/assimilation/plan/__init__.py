"""Every automatic choice of the default scheme: the ensemble, the integrator and the stages."""
