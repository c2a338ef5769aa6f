"""One file format a module or package, each with its `Format`, and the tools that they share.

`base` defines `Format`. `arrays`, `array_geometry` and `array_snapshots` serve all formats that
hold named arrays, and `series` serves those that hold fields on a mesh.
"""
