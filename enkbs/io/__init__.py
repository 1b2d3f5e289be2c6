"""NetCDF artifacts, and the files that users bring."""
