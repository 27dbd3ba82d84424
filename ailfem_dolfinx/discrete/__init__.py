"""One level: its mesh, space, assembly and estimator."""
