"""What makes a solve a part of JAX: the primitive, its batches and meshes, pytrees and loops."""
