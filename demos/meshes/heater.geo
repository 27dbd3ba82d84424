// The cross-section of a heater rod, in metres. Mesh it with: gmsh -2 heater.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 5};
Disk(2) = {0, 0, 0, 8};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("steel") = {1};
Physical Surface("ceramic") = {2};
Physical Curve("surface") = CombinedBoundary{Surface{1, 2};};
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 6;
Mesh.ScalingFactor = 1e-3;
