// The unit square with square perforations. Each of 10 x 10 coarse blocks has a tight cluster of
// 3 x 3 of them, and open lanes run between the clusters.
DefineConstant[ h = 0.0042 ];  // Cell size.
n = 10;  H = 1 / n;
SetFactory("OpenCASCADE");

tight[] = {};  open[] = {};
For i In {0 : n - 1}
  For j In {0 : n - 1}
    x = i * H;  y = j * H;  s = 20 * (1 + i + n * j);
    Rectangle(s) = {x, y, 0, H, H};
    Rectangle(s + 1) = {x + 0.14 * H, y + 0.14 * H, 0, 0.72 * H, 0.72 * H};
    BooleanDifference(s + 2) = { Surface{s}; Delete; }{ Surface{s + 1}; };
    For k In {0 : 8}
      Rectangle(s + 3 + k) = {x + (0.2 + 0.24 * (k % 3)) * H, y + (0.2 + 0.24 * Floor(k / 3)) * H, 0,
                              0.12 * H, 0.12 * H};
    EndFor
    BooleanDifference(s + 12) = { Surface{s + 1}; Delete; }{ Surface{s + 3 : s + 11}; Delete; };
    tight[] += {s + 12};  open[] += {s + 2};
  EndFor
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

Physical Surface("tight", 1) = {tight[]};
Physical Surface("open", 2) = {open[]};
Mesh.MeshSizeMin = h;  Mesh.MeshSizeMax = h;
