"""Bounds on UFL expressions over whole cells, where quadrature sees only points."""
