"""NetCDF files and Datasets as tables, read by the CF conventions."""
