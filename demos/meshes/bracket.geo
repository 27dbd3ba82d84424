// A bracket with a hole and a slot. Mesh it with: gmsh -2 bracket.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 2};
Disk(2) = {0.9, 1, 0, 0.45};
Rectangle(3) = {1.9, 0.8, 0, 1.1, 0.4};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Surface("plate") = {4};
Physical Curve("hole") = Curve In BoundingBox {0.4, 0.5, -1, 1.4, 1.5, 1};
Physical Curve("back") = Curve In BoundingBox {-0.1, -0.1, -1, 0.1, 2.1, 1};
Mesh.MeshSizeMax = 0.4;
Mesh.MeshSizeFromCurvature = 32;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 4;
