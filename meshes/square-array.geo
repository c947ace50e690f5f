// A 1 x 0.5 slab with 9 x 5 square obstacles of side 0.036, centred on x = 0.1, ..., 0.9 and
// y = 0.05, ..., 0.45. The mesh follows the lines x = 0.1, ..., 0.9.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.009 ];  // the length of a facet on an obstacle

H = 0.1; side = 0.036;
blocks[] = {}; obstacles[] = {};
For i In {0:9}
  s = news; Rectangle(s) = {i * H, 0, 0, H, 5 * H}; blocks[] += s;
EndFor
For i In {1:9}
  For j In {0:4}
    s = news; Rectangle(s) = {i * H - side / 2, (j + 0.5) * H - side / 2, 0, side, side};
    obstacles[] += s;
  EndFor
EndFor
pores[] = BooleanDifference{ Surface{blocks[]}; Delete; }{ Surface{obstacles[]}; Delete; };
BooleanFragments{ Surface{pores[]}; Delete; }{ }
Physical Surface("pores") = Surface{:};

// 16 facets on each obstacle and 360 on the outside, as the paper's counts of cells and vertices imply.
curves[] = Curve{:};
For k In {0:#curves[] - 1}
  box[] = BoundingBox Curve{curves[k]};
  length = Hypot(box[3] - box[0], box[4] - box[1]);
  parts = (length > 4 * H) ? 5 : 1;
  Transfinite Curve{curves[k]} = 1 + parts * Ceil(length / parts / h - 0.01);
EndFor
Mesh.MeshSizeMin = 0.916 * h;
Mesh.MeshSizeMax = 0.916 * h;
Mesh.MeshSizeExtendFromBoundary = 0;
