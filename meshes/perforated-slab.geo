// A 1 x 0.5 slab with square obstacles of side 0.036, in ten staggered columns. Two columns form a
// dense lens that fingers pass on both sides, and a throat behind it joins them again, so that they
// enclose a ganglion. The mesh follows the lines of a 10 x 5 coarse grid.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.0086 ];  // the size of a cell

H = 0.1; side = 0.036;
blocks[] = {}; obstacles[] = {};
For i In {0:9}
  For j In {0:4}
    s = news; Rectangle(s) = {i * H, j * H, 0, H, H}; blocks[] += s;
  EndFor
  If (i == 2 || i == 3)
    heights[] = {0, 0.196, 0.25, 0.304, 0.5};
  ElseIf (i == 5)
    heights[] = {0, 0.05, 0.104, 0.158, 0.342, 0.396, 0.45, 0.5};
  ElseIf (i % 2)
    heights[] = {0, 0.1, 0.2, 0.3, 0.4, 0.5};
  Else
    heights[] = {0.05, 0.15, 0.25, 0.35, 0.45};
  EndIf
  For j In {0:#heights[] - 1}
    s = news;
    Rectangle(s) = {(i + 0.5) * H - side / 2, heights[j] - side / 2, 0, side, side};
    obstacles[] += s;
  EndFor
EndFor
pores[] = BooleanDifference{ Surface{blocks[]}; Delete; }{ Surface{obstacles[]}; Delete; };
BooleanFragments{ Surface{pores[]}; Delete; }{ }
Physical Surface("pores") = Surface{:};

// The smallest cell sets the time step, so keep the cells alike.
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.Algorithm = 5;  // Delaunay
Mesh.Smoothing = 5;
