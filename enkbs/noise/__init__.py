"""Sources of standard normals, and the order in which an ensemble draws them."""
