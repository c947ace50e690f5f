// The unit square with round perforations. Each of 10 x 10 coarse blocks has a tight lower layer
// with two rows of four small ones, and an open upper layer with a single large one.
DefineConstant[ h = 0.0036 ];  // Cell size.
n = 10;  H = 1 / n;
SetFactory("OpenCASCADE");

tight[] = {};  open[] = {};
For i In {0 : n - 1}
  For j In {0 : n - 1}
    x = i * H;  y = j * H;  s = 20 * (1 + i + n * j);
    Rectangle(s) = {x, y, 0, H, H / 2};
    For k In {0 : 7}
      Disk(s + 1 + k) = {x + (k % 4 + 0.5) * H / 4, y + (Floor(k / 4) + 0.5) * H / 4, 0, 0.06 * H};
    EndFor
    BooleanDifference(s + 10) = { Surface{s}; Delete; }{ Surface{s + 1 : s + 8}; Delete; };
    Rectangle(s + 11) = {x, y + H / 2, 0, H, H / 2};
    Disk(s + 12) = {x + 0.5 * H, y + 0.75 * H, 0, 0.1 * H};
    BooleanDifference(s + 13) = { Surface{s + 11}; Delete; }{ Surface{s + 12}; Delete; };
    tight[] += {s + 10};  open[] += {s + 13};
  EndFor
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

Physical Surface("tight", 1) = {tight[]};
Physical Surface("open", 2) = {open[]};
Mesh.MeshSizeMin = h;  Mesh.MeshSizeMax = h;
