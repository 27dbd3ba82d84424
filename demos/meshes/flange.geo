// Brings the CAD file to metres, and names its faces by where they lie.
SetFactory("OpenCASCADE");
Geometry.OCCTargetUnit = "M";
Merge "flange.step";
bore() = Surface In BoundingBox{-0.016, -0.016, -0.001, 0.016, 0.016, 0.037};
outside() = Surface{:};
outside() -= {bore()};
Physical Volume("steel") = Volume{:};
Physical Surface("bore") = {bore()};
Physical Surface("outside") = {outside()};
Mesh.MeshSizeFromCurvature = 8;
