// The unit square with a lattice of channels: one cross in each of 10 x 10 coarse blocks.
DefineConstant[ h = 0.0101, width = 0.02 ];  // Cell size, and the channels' width.
n = 10;  H = 1 / n;
SetFactory("OpenCASCADE");

// Three strips for each block along each axis; the middle ones are the channels.
cuts[] = {0, (H - width) / 2, (H + width) / 2, H};
matrix[] = {};  channel[] = {};
For i In {0 : 3 * n - 1}
  For j In {0 : 3 * n - 1}
    s = 1 + i + 3 * n * j;  a = i % 3;  b = j % 3;
    Rectangle(s) = {H * Floor(i / 3) + cuts[a], H * Floor(j / 3) + cuts[b], 0,
                    cuts[a + 1] - cuts[a], cuts[b + 1] - cuts[b]};
    If (a == 1 || b == 1)
      channel[] += {s};
    Else
      matrix[] += {s};
    EndIf
  EndFor
EndFor
BooleanFragments{ Surface{:}; Delete; }{}

Physical Surface("matrix", 1) = {matrix[]};
Physical Surface("channel", 2) = {channel[]};
Mesh.MeshSizeMin = h;  Mesh.MeshSizeMax = h;
