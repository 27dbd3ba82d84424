"""Layered meshes: a base grid of well-shaped cells, cut into slices along some walls."""
