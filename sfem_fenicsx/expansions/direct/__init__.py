"""Methods that factorise the covariance matrix, exactly or approximately."""
