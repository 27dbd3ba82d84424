"""Mesh refinement, load balancing and transfer between meshes."""
