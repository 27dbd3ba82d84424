// Two bars of 120 x 30 x 5 mm that overlap by 40 mm, with a bolt hole through the overlap. In metres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.12, 0.03, 0.005};
Box(2) = {0.08, 0, 0.005, 0.12, 0.03, 0.005};
Cylinder(3) = {0.1, 0.015, -0.001, 0, 0, 0.012, 0.0045};
bars() = BooleanDifference{ Volume{1, 2}; Delete; }{ Volume{3}; Delete; };
BooleanFragments{ Volume{bars()}; Delete; }{}

e = 1e-5;
Physical Volume("lower") = Volume In BoundingBox{-e, -e, -e, 0.12 + e, 0.03 + e, 0.005 + e};
Physical Volume("upper") = Volume In BoundingBox{0.08 - e, -e, 0.005 - e, 0.2 + e, 0.03 + e, 0.01 + e};
Physical Surface("feed") = Surface In BoundingBox{-e, -e, -e, e, 0.03 + e, 0.005 + e};
Physical Surface("return") = Surface In BoundingBox{0.2 - e, -e, 0.005 - e, 0.2 + e, 0.03 + e, 0.01 + e};
Physical Surface("joint") = Surface In BoundingBox{0.08 - e, -e, 0.005 - e, 0.12 + e, 0.03 + e, 0.005 + e};
