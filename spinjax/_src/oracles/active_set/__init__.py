"""The oracle for small dense problems: a dual active-set method with rank-one updates."""
