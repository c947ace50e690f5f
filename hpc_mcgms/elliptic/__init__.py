"""The multiscale method for -div(kappa grad u) = f."""
