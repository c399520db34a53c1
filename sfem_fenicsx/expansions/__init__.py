"""Linear maps from independent standard normals ξ to a Gaussian field z, one per method."""
