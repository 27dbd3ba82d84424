// An iron core with a coil around its left leg, in metres. Mesh it with: gmsh -2 core.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {-50, -50, 0, 100, 100, 25};
Rectangle(2) = {-30, -30, 0, 60, 60, 5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {-65, -20, 0, 10, 40, 4};
Rectangle(5) = {-25, -20, 0, 10, 40, 4};
Rectangle(6) = {-100, -85, 0, 185, 170};
BooleanFragments{Surface{3:6}; Delete;}{}
Physical Surface("iron") = {3};
Physical Surface("coil_out") = {4};
Physical Surface("coil_in") = {5};
Physical Surface("air") = {6, 7};
Mesh.MeshSizeMax = 25;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 4;
Mesh.ScalingFactor = 1e-3;
