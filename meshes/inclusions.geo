// The unit square with an elliptic inclusion in each of 10 x 10 coarse blocks, each turned further.
DefineConstant[ h = 0.0096 ];  // Cell size.
n = 10;  H = 1 / n;
SetFactory("OpenCASCADE");

For i In {0 : n - 1}
  For j In {0 : n - 1}
    s = 1 + i + n * j;  x = (i + 0.5) * H;  y = (j + 0.5) * H;
    Disk(s) = {x, y, 0, 0.32 * H, 0.2 * H};
    Rotate{{0, 0, 1}, {x, y, 0}, Pi * (i + j) / n}{ Surface{s}; }
    Rectangle(n * n + s) = {i * H, j * H, 0, H, H};
  EndFor
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

matrix[] = Surface{:};  matrix[] -= {1 : n * n};
Physical Surface("matrix", 1) = {matrix[]};
Physical Surface("inclusion", 2) = {1 : n * n};
Mesh.MeshSizeMin = h;  Mesh.MeshSizeMax = h;
