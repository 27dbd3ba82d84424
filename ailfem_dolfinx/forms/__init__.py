"""The problem as UFL forms, compiled once for all meshes."""
