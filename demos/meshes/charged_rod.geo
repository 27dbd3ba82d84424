// The water around a rod of radius 5 nm, in metres. Mesh it with: gmsh -2 charged_rod.geo
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 5};
Circle(2) = {0, 0, 0, 25};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Physical Surface("water") = {1};
Physical Curve("rod") = {1};
Physical Curve("bulk") = {2};
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 6;
Mesh.ScalingFactor = 1e-9;
