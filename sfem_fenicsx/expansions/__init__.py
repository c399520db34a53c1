"""Linear maps from independent standard normals ξ to a Gaussian field z, one method a file."""
