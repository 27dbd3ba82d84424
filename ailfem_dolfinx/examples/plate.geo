SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 2, 0.5};
Disk(2) = {1, 1, 0, 0.4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("hole") = Curve In BoundingBox{0.5, 0.5, -1, 1.5, 1.5, 1};
